"""The steps of an SGMM's training. Each returns figures for the history."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from asrkit.acoustic.adaptation.estimation import trusted
from asrkit.acoustic.sgmm import SgmmSystem
from asrkit.devices import to_host
from asrkit.gmm.full import FullGmm
from asrkit.gmm.mix_up import allocate_gaussians
from asrkit.ranks.world import all_sum, by_leader, leader_sum
from asrkit.sgmm.growth import grow_speaker_subspace, grow_subspace, split_substates, start_sgmm
from asrkit.sgmm.model import Sgmm
from asrkit.sgmm.speakers import estimate_vectors
from asrkit.sgmm.statistics import SgmmStats
from asrkit.sgmm.update import update_ml
from asrkit.training.aligning import align_all
from asrkit.training.gmm.steps import count_transitions
from asrkit.training.gmm.tying import retie, tree_statistics
from asrkit.training.sgmm.config import SgmmStageConfig
from asrkit.training.sgmm.speech import SgmmSpeech, sgmm_of, speakers_of, with_sgmm
from asrkit.training.state import Report, Training
from asrkit.tree.growing import GrowthOptions, refine_tree
from asrkit.tree.questions import cluster_questions
from asrkit.tree.tree import Tree


@dataclass
class SgmmTraining(Training):
    config: SgmmStageConfig
    speech: SgmmSpeech

    @property
    def sgmm(self) -> Sgmm:
        return sgmm_of(self.model)

    @sgmm.setter
    def sgmm(self, new: Sgmm) -> None:
        self.model = with_sgmm(self.model, sgmm=new)


def start(training: SgmmTraining, ubm: FullGmm) -> None:
    """Split the source's pdfs further. Its GMMs stay, for the passes that adapt the features."""
    config, model = training.config, training.model
    old, phones = model.transitions.tree, model.language.phones
    stats = tree_statistics(training, old.width, old.centre, is_silence_alone=False)

    def refine() -> tuple[Tree, np.ndarray]:
        questions = cluster_questions(stats, phones, old.centre, old.shares_variants)
        options = GrowthOptions(config.tree.leaves, config.tree.min_gain, config.tree.min_frames)
        return refine_tree(old, stats, questions, options, model.silence_pdfs.tolist())

    tree, groups = by_leader(refine)
    retie(training, tree)
    dimension = config.subspace.dimension or ubm.dimension + 1
    sgmm = by_leader(lambda: start_sgmm(ubm, groups, config.ubm.selected, dimension))
    adaptation = training.gmms.adaptation and training.gmms.adaptation.of_features()
    if adaptation is not None and adaptation.unadapted is not None:
        adaptation = replace(adaptation, unadapted=adaptation.unadapted.of_pdfs(groups))
    gmms = training.gmms.changed(gmm=training.gmms.gmm.of_pdfs(groups), adaptation=adaptation)
    training.change(acoustic=SgmmSystem(gmms, sgmm, config.speaker_vectors.prior_frames))


def realign(training: SgmmTraining) -> Report:
    return align_all(
        training, training.config.align, partial(training.speech.scores, training.model)
    )


def grow(training: SgmmTraining) -> Report:
    dimension = training.config.subspace.dimension or 0
    training.sgmm = by_leader(lambda: grow_subspace(training.sgmm, dimension))
    return {"dimension": training.sgmm.vectors.shape[1]}


def update_speakers(training: SgmmTraining) -> Report:
    config, speech = training.config.speaker_vectors, training.speech
    training.sgmm = by_leader(lambda: grow_speaker_subspace(training.sgmm, config.dimension))
    model, more = training.model, training.sgmm.speaker_dimension - speech.vectors.shape[1]
    speech.vectors = np.pad(speech.vectors, [(0, 0), (0, more)])
    vectors, figures = np.zeros_like(speech.vectors), np.zeros(2)
    for shard in training.shards:
        posteriors = trusted(shard.posteriors(model.transitions), model.silence_pdfs)
        found = estimate_vectors(speech.scores(model, shard), posteriors, config.prior_frames)
        vectors[speakers_of(shard)] = to_host(found.vectors)
        figures += found.gain, found.frames
    speech.vectors, (gain, frames) = all_sum(vectors), all_sum(figures).tolist()
    return {"speaker_gain": gain / max(frames, 1)}


def reestimate(training: SgmmTraining, substates: int, random: np.random.Generator) -> Report:
    """One EM update of the SGMM and the transitions, after which it grows to `substates`."""
    config, model, old = training.config, training.model, training.sgmm
    stats, speakers = SgmmStats.zeros_like(old), []
    for shard in training.shards:
        scores = training.speech.scores(model, shard)
        speakers += stats.accumulate(scores, shard.posteriors(model.transitions))
    stats, speakers = all_sum(stats), leader_sum(speakers if config.speaker_vectors.weights else [])

    def update() -> tuple[Sgmm, Report]:
        new, report = update_ml(old, stats, speakers, config.covariance_prior)
        occupancies = to_host(stats.occupancies.sum(0))
        if substates > new.num_substates:
            limits = config.substates.power, config.substates.frames_per_substate
            sizes = allocate_gaussians(
                np.add.reduceat(occupancies, old.offsets[:-1]), substates, *limits
            )
            new = split_substates(new, occupancies, sizes, random)
        per_frame = float(stats.log_likelihood) / float(occupancies.sum())
        return new, {
            "log_likelihood": per_frame,
            **report._asdict(),
            "substates": new.num_substates,
        }

    training.sgmm, report = by_leader(update)
    training.change(transitions=model.transitions.updated(count_transitions(training)))
    return report
