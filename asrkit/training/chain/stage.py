"""The stage that trains a factorised TDNN by lattice-free MMI."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.acoustic.chain import ChainSystem
from asrkit.devices import to_device
from asrkit.errors import Skipped, require
from asrkit.features.config import CorruptionConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.resampling import resized
from asrkit.hmm.alignment import phone_segments
from asrkit.io.stored import Fields
from asrkit.model.folder import load_language
from asrkit.model.model import Model
from asrkit.nnet.factorized import FactorizedOutput, SemiOrthogonal
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import all_sum, mean_of_ranks, world
from asrkit.sequence.lattice_free.objective import LatticeFreeMmi, Objective
from asrkit.speech.store import FeatureStore
from asrkit.training.alignments import read_alignments
from asrkit.training.chain.chunks import ChainBatch, Chunks, Spoken
from asrkit.training.chain.config import ChainStageConfig
from asrkit.training.chain.disguise import Disguise
from asrkit.training.chain.hmms import ChainHmms, from_alignment, from_transcripts
from asrkit.training.chain.start import Start
from asrkit.training.config import RunSettings
from asrkit.training.copies import Analysis, StoredCopies, examples_of, store_copies
from asrkit.training.nnet.frames import HeldOut
from asrkit.training.nnet.loop import HELD_OUT_LOSS, Forward, Task, learn, learning_inputs
from asrkit.training.shards import Shard
from asrkit.training.stages import ALIGNMENT_FOLDER, Training, TrainingData, model_in, unaligned_in

_VERSION = 2
_CONSTRAIN_EVERY = 4  # steps
_HELD_OUT_CHUNKS, _PRIOR_UTTERANCES = 256, 200
_SHORTEST_PAUSE_FRAMES = 10


def store_filter_banks(
    cache: Cache, name: str, samples: Artifact, start: Start, augment: CorruptionConfig, seed: int
) -> tuple[Artifact, ...]:
    """The steps that store the network's inputs for a set, and for each of its copies."""
    features = replace(start.features, snip_edges=False)  # a frame for each row

    def load() -> Analysis:
        extractor = FeatureExtractor(features).to(world().device)
        shift = features.shift_samples
        return lambda _, audio: extractor([resized(audio.flatten(), shift * len(audio))])[0]

    augment, settings = replace(augment, clip_share=0.0), {"features": features.stored()}
    return store_copies(cache, f"filter banks {name}", samples, augment, seed, settings, load)


def train_chain(
    cache: Cache,
    name: str,
    run: RunSettings,
    config: ChainStageConfig,
    start: Start,
    source: Artifact,
    aligner: Artifact | None,
    data: TrainingData,
    targets: Artifact | None,
) -> Artifact:
    """`source` is the stage that aligned `targets` or, for a flat start, the run's language."""

    def work(workspace: Workspace) -> None:
        if targets is None:
            training = Training(workspace, run, data, load_language(source.folder))
            hmms, unaligned = from_transcripts(training, config), list[Skipped]()
        else:
            model = model_in(source)
            training = Training(workspace, run, data, model.language)
            training.model = model
            read_alignments(training.shards, targets.folder / ALIGNMENT_FOLDER)
            hmms, unaligned = (
                from_alignment(training, config),
                training.sum_over_shards(unaligned_in),
            )
        torch.default_generator.manual_seed(run.seed)
        system, trained = start.system(hmms.transitions.num_pdfs)
        task = _ChainTask(training, config, system, hmms)
        task.rate_shares = dict.fromkeys(trained, config.start_rate_share)
        training.history = learn(workspace, task, config, run.seed)
        training.model = Model(
            system, training.language, hmms.transitions, 1.0, aligner and model_in(aligner)
        )
        size = {"states": hmms.denominator.num_states, "arcs": len(hmms.denominator.sources)}
        training.save_without_alignment(unaligned, denominator=size)

    settings = config.training_settings()
    del settings["more_corpora"], settings["start"]  # whose contents count, and not their paths
    inputs = learning_inputs(run, config) | start.inputs(cache)
    inputs |= {"stage": settings, "source": source.digest, "aligner": aligner and aligner.digest}
    inputs |= {"speech": data.digests(), "targets": targets and targets.digest}
    inputs |= {"words": [run.lang.unknown_word, run.lang.normalize, run.hmm.share_variants]}
    inputs |= {"tying": cache.digests.of_files(config.tree.files())}
    result = cache.shared_step(name, _VERSION, inputs, work)
    earlier = [*data.copies, *([targets] if targets else [])]
    return result._replace(seconds=result.seconds + sum(each.seconds for each in earlier))


class _TwoOutputs(nn.Module):
    """A system, and the output that only training has, which learns by cross-entropy."""

    def __init__(self, system: ChainSystem) -> None:
        super().__init__()
        self.system, self.second = system, FactorizedOutput(system.body.config, system.num_pdfs)

    def forward(self, features: Tensor, lengths: np.ndarray) -> tuple[Tensor, Tensor]:
        """The scores, and the second output's log posteriors: both [frames, pdfs]."""
        hidden = self.system.body(features, lengths)
        return self.system.output(hidden).float(), self.second(hidden).float().log_softmax(1)


class _ChainTask(Task):
    def __init__(
        self, training: Training, config: ChainStageConfig, system: ChainSystem, hmms: ChainHmms
    ) -> None:
        self._config, self._system, self._seed = config, system, training.run.seed
        self._mmi = LatticeFreeMmi(hmms.denominator, config.criterion.leak)
        copies = StoredCopies(training.data.copies)
        learned, held_out = _speech_of(training, config, is_aligned=hmms.timed is not None)
        self._learned, self._held_out = (
            Chunks(each, copies.read, config, hmms, training.language)
            for each in (learned, held_out)
        )
        chunks, idle = all_sum(np.array([self._learned.count, not learned])).tolist()
        require(
            not idle,
            "all the usable speech of a rank is held out. Lower the stage's held_out_share, or "
            "start fewer ranks.",
        )
        steps = round(chunks / (config.batch.chunks * world().size))
        self.steps = max(steps, config.batch.least_steps)
        sample = (x.example for x in learned[:: -(-len(learned) // _PRIOR_UTTERANCES)])
        means = [copies.read(each, range(each.frames)).mean(0, np.float32) for each in sample]
        self.module = _TwoOutputs(system).to(world().device)
        system.mean.prior.copy_(mean_of_ranks(to_device(np.mean(means, 0), world().device)))
        self._disguise = Disguise(config.batch, system)
        self._constrained = [x for x in self.module.modules() if isinstance(x, SemiOrthogonal)]

    def losses(self, forward: Forward, iteration: int, first: int) -> Iterator[Tensor]:
        self.module.train()
        batches = self._learned.batches(
            self._system.mean, self.steps, [self._seed, iteration], first
        )
        for step, batch in enumerate(batches, first):
            for layer in self._constrained if step % _CONSTRAIN_EVERY == 0 else ():
                layer.constrain()
            scores, log_posteriors = forward(
                self._disguise(batch.features, batch.lengths), batch.lengths
            )
            objective = self._objective(scores, batch)
            fit = (objective.targets * log_posteriors).sum()
            # Only its gradient is added, so that the loss which is reported is that of MMI.
            fit = self._config.criterion.cross_entropy_weight * (fit - fit.detach())
            yield -batch.weight * (objective.total + fit)

    def _objective(self, scores: Tensor, batch: ChainBatch) -> Objective:
        return self._mmi(scores, self._system.num_frames(batch.lengths), batch.numerators)

    @torch.no_grad()
    def evaluate(self) -> Fields:
        self.module.eval()
        sums = torch.zeros(3, device=world().device)
        count = min(self._held_out.count, _HELD_OUT_CHUNKS / world().size)
        steps = int(np.ceil(count / self._config.batch.chunks))
        for batch in (
            self._held_out.batches(self._system.mean, steps, [self._seed, 0]) if steps else ()
        ):
            scores, log_posteriors = self.module(batch.features, batch.lengths)
            total, _, targets = self._objective(scores, batch)
            right = targets.gather(1, log_posteriors.argmax(1, keepdim=True))
            sums += torch.stack([targets.sum(), total, right.sum()])
        frames, total, right = mean_of_ranks(sums).tolist()
        if not frames:
            return {}
        return {HELD_OUT_LOSS: -total / frames, "held_out_accuracy": 100 * right / frames}


def _speech_of(
    training: Training, config: ChainStageConfig, is_aligned: bool
) -> tuple[list[Spoken], list[Spoken]]:
    """This rank's speech to learn from, with its copies, and that which is held out."""
    held = HeldOut(FeatureStore(training.data.features.folder), config.held_out_share)
    learned, held_out, first = (
        list[Spoken](),
        list[Spoken](),
        training.shards[0].utterance_range.start,
    )
    margin = config.criterion.tolerance_frames + 3  # so that no other phone is near
    for shard in training.shards:
        pauses = (
            _longest_pauses(training.model, shard) if is_aligned else [(0, 0)] * len(shard.names)
        )
        is_usable = shard.is_aligned if is_aligned else [x is not None for x in shard.transcripts]
        for example, words, (start, stop), is_used, is_held_out in zip(
            examples_of(shard), shard.transcripts, pauses, is_usable, held.of(shard), strict=True
        ):
            if words is None or not is_used:
                continue
            augment, seed = config.augment, training.run.seed
            for copy in [example] if is_held_out else example.with_copies(augment, seed):
                stretch = example.frames / copy.frames
                pause = range(int((start + margin) / stretch), int((stop - margin) / stretch))
                pause = pause if len(pause) >= _SHORTEST_PAUSE_FRAMES else range(0)
                spoken = Spoken(copy, example.place - first, words, stretch, pause)
                (held_out if is_held_out else learned).append(spoken)
    return learned, held_out


def _longest_pauses(model: Model, shard: Shard) -> list[tuple[int, int]]:
    """The first frame and the end of each utterance's longest pause."""
    pauses = []
    for alignment in np.split(shard.alignment, np.cumsum(shard.lengths)[:-1]):
        phones, starts, lengths = phone_segments(model.transitions, alignment)
        lengths = np.append(lengths * (phones == model.language.phones.optional_silence), 0)
        start = int(np.append(starts, 0)[lengths.argmax()])
        pauses.append((start, start + int(lengths.max())))
    return pauses
