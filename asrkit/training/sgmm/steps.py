"""The steps of an SGMM's training, and what it needs of the training speech beside features."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from asrkit.acoustic.adaptation.estimation import trusted
from asrkit.acoustic.sgmm import SgmmSystem
from asrkit.devices import to_device, to_host
from asrkit.features.batch import Batch
from asrkit.gmm.full import FullGmm
from asrkit.gmm.mix_up import allocate_gaussians
from asrkit.io.stored import Fields, Format
from asrkit.model.model import Model
from asrkit.pipeline.cache import link
from asrkit.ranks.world import all_sum, by_leader, is_leader, leader_sum
from asrkit.sgmm.growth import grow_speaker_subspace, grow_subspace, split_substates, start_sgmm
from asrkit.sgmm.model import Sgmm
from asrkit.sgmm.scores import SgmmScores
from asrkit.sgmm.speakers import estimate_vectors
from asrkit.sgmm.statistics import SgmmStats
from asrkit.sgmm.update import update_ml
from asrkit.training.gmm.initialization import retie, tree_statistics
from asrkit.training.sgmm.config import SgmmStageConfig, SpeakerVectorConfig, SubspaceConfig
from asrkit.training.sgmm.ubm import SELECTION_FILE
from asrkit.training.shards import Shard
from asrkit.training.stages import Training
from asrkit.tree.growing import GrowthOptions, refine_tree
from asrkit.tree.questions import cluster_questions
from asrkit.tree.tree import Tree

_VECTORS, _VECTORS_FILE = Format("asrkit-speaker-vectors", 1), "speakers.safetensors"
VECTORS_KEY = "speaker_vectors"  # in a checkpoint


@dataclass
class SgmmInputs:
    """Each training frame's selected Gaussians, and each training speaker's vector."""

    folder: Path  # that has the selection
    vectors: np.ndarray  # float32 [speakers, T], of all ranks' speakers

    def save(self, folder: Path) -> None:
        if is_leader():
            _VECTORS.write_arrays(folder / _VECTORS_FILE, {"vectors": self.vectors})
            link(self.folder / SELECTION_FILE, folder / SELECTION_FILE)

    def scores(self, model: Model, shard: Shard) -> SgmmScores:
        sgmm, features = sgmm_of(model), shard.features(model.acoustic.front_end)
        width = sgmm.layout.selected
        path, start = self.folder / SELECTION_FILE, 2 * width * shard.first_frame
        selection = np.fromfile(path, "<u2", width * len(features), offset=start)
        vectors = to_device(self.vectors[shard.speaker_range], sgmm.device).clone()
        batch = Batch(features, shard.lengths, shard.speakers)
        return SgmmScores(sgmm, batch, selection.reshape(-1, width), vectors)


def load_vectors(folder: Path) -> np.ndarray:
    return _VECTORS.read_arrays(folder / _VECTORS_FILE)[0]["vectors"]


def sgmm_of(model: Model) -> Sgmm:
    assert isinstance(model.acoustic, SgmmSystem)
    return model.acoustic.sgmm


def with_sgmm(model: Model, **parts: Any) -> Model:
    """The model with those parts of its `SgmmSystem` changed."""
    assert isinstance(model.acoustic, SgmmSystem)
    return replace(model, acoustic=model.acoustic.changed(**parts))


def start(training: Training, config: SgmmStageConfig, ubm: FullGmm) -> None:
    """Split the source's pdfs further. Its GMMs stay, for the passes that adapt the features."""
    model = training.model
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


def grow(training: Training, config: SubspaceConfig) -> Fields:
    sgmm = by_leader(lambda: grow_subspace(sgmm_of(training.model), config.dimension or 0))
    training.model = with_sgmm(training.model, sgmm=sgmm)
    return {"dimension": sgmm.vectors.shape[1]}


def update_speakers(training: Training, config: SpeakerVectorConfig, inputs: SgmmInputs) -> Fields:
    sgmm = by_leader(lambda: grow_speaker_subspace(sgmm_of(training.model), config.dimension))
    training.model = model = with_sgmm(training.model, sgmm=sgmm)
    added = sgmm.speaker_dimension - inputs.vectors.shape[1]
    inputs.vectors = np.pad(inputs.vectors, [(0, 0), (0, added)])
    vectors, figures = np.zeros_like(inputs.vectors), np.zeros(2)
    for shard in training.shards:
        posteriors = trusted(training.posteriors(shard), model.silence_pdfs)
        found = estimate_vectors(inputs.scores(model, shard), posteriors, config.prior_frames)
        vectors[shard.speaker_range] = to_host(found.vectors)
        figures += found.gain, found.frames
    inputs.vectors = training.extra[VECTORS_KEY] = all_sum(vectors)
    gain, frames = all_sum(figures).tolist()
    return {"speaker_gain": gain / max(frames, 1)}


def reestimate(training: Training, config: SgmmStageConfig, inputs: SgmmInputs) -> Fields:
    """One EM update of the SGMM and the transitions, after which its sub-states may split."""
    model, old = training.model, sgmm_of(training.model)
    stats, speakers = SgmmStats.zeros_like(old), []
    for shard in training.shards:
        speakers += stats.accumulate(inputs.scores(model, shard), training.posteriors(shard))
    stats = all_sum(stats)
    speakers = leader_sum(speakers if config.speaker_vectors.weights else [])

    def update() -> tuple[Sgmm, Fields]:
        new, report = update_ml(old, stats, speakers, config.covariance_prior)
        occupancies = to_host(stats.occupancies.sum(0))
        # Sub-states are split at the end of the iteration before, whose occupancies decide.
        count = _substates_in(training.iteration + 1, config, len(old.layout.sizes))
        if count > new.num_substates:
            own = config.substates
            by_group = np.add.reduceat(occupancies, old.offsets[:-1])
            sizes = allocate_gaussians(by_group, count, own.power, own.frames_per_substate)
            new = split_substates(new, occupancies, sizes, training.random())
        figures = {"log_likelihood": float(stats.log_likelihood) / float(occupancies.sum())}
        return new, {**figures, **report._asdict(), "substates": new.num_substates}

    sgmm, report = by_leader(update)
    training.model = with_sgmm(model, sgmm=sgmm)
    training.change(transitions=model.transitions.updated(training.count_transitions()))
    return report


def _substates_in(iteration: int, config: SgmmStageConfig, groups: int) -> int:
    """How many sub-states to split to for that iteration; 0 if it is not one that splits."""
    splits = sorted({each for each in config.substates.at_iterations if each <= config.iterations})
    if iteration not in splits:
        return 0
    share = (splits.index(iteration) + 1) / len(splits)
    return round(groups + share * (config.substates.count - groups))
