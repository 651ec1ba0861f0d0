"""The stage that trains a head on a pretrained encoder to tell each frame's pdf."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from asrkit.acoustic.encoder import EncoderSystem
from asrkit.devices import to_device
from asrkit.encoder.head import Head
from asrkit.encoder.pretrained import (
    FRAMES_AN_EMBEDDING,
    Encoder,
    EncoderIdentity,
    count_embeddings,
)
from asrkit.errors import require
from asrkit.features.context import Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.io.stored import Fields
from asrkit.kernels.parallel import torch_threads
from asrkit.kernels.ragged import offsets_of
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import all_sum, mean_of_ranks, world
from asrkit.recognizer.alignment.forced import joined_alignments
from asrkit.speech.store import FeatureStore
from asrkit.training.alignments import read_alignments, write_alignments
from asrkit.training.config import RunSettings
from asrkit.training.copies import Example, examples_of
from asrkit.training.encoder.config import EncoderStageConfig
from asrkit.training.encoder.embeddings import EncoderReader
from asrkit.training.nnet.frames import HeldOut
from asrkit.training.nnet.loop import HELD_OUT_LOSS, Forward, Task, learn, learning_inputs
from asrkit.training.nnet.stage import log_priors
from asrkit.training.shards import Shard
from asrkit.training.stages import ALIGNMENT_FOLDER, Trained, Training, TrainingData, model_in

_VERSION = 1
_TUNED_CHUNK_FRAMES = 1500
_SAMPLE_FRAMES = 100_000  # for the inputs' moments, the priors and the held-out figures

_Batch = tuple[list[Tensor], np.ndarray, Tensor]  # inputs, the frames to score, and their pdfs


def train_encoder(
    cache: Cache,
    name: str,
    run: RunSettings,
    config: EncoderStageConfig,
    identity: EncoderIdentity,
    source: Trained,
    data: TrainingData,
    targets: Artifact,
) -> Artifact:
    """Train a head on the audio and any embeddings of `data`, whose seconds count as its own."""

    def work(workspace: Workspace) -> None:
        model = model_in(source.result)
        training = Training(workspace, run, data, model.language)
        training.model = model
        encoder = Encoder(identity)
        torch.default_generator.manual_seed(run.seed)
        head = Head(config.head, encoder.width, model.acoustic.num_pdfs)
        front_end = FrontEnd(FeatureExtractor(run.features.as_samples()), Splice(0, 0))
        system = EncoderSystem(front_end, encoder, head).to(world().device)
        training.change(acoustic=system)
        task = _ChunkTask(training, config, system, targets.folder)
        with torch_threads():
            task.standardize()
        training.history = learn(workspace, task, config, run.seed)
        with torch_threads():
            task.estimate_priors()
        training.save()

    settings = config.training_settings()
    del settings["more_corpora"]  # which `data` holds
    inputs = source.inputs(run) | learning_inputs(run, config)
    inputs |= {"stage": settings, "encoder": asdict(identity)}
    inputs |= {"speech": data.digests(), "targets": targets.digest}
    result = cache.shared_step(name, _VERSION, inputs, work)
    earlier = data.features, *data.copies, targets
    return result._replace(seconds=result.seconds + sum(each.seconds for each in earlier))


class _Chunks:
    """Batches of chunks that are spread evenly over some examples, with their targets."""

    def __init__(self, reader: EncoderReader, config: EncoderStageConfig, pdfs: np.ndarray) -> None:
        """`pdfs` has the pdf of each transition id."""
        self._reader, self._pdfs = reader, pdfs
        self._step_frames = config.batch.frames
        frames = config.batch.chunk_frames if reader.is_frozen else _TUNED_CHUNK_FRAMES
        self._size = count_embeddings(frames)
        self.examples: list[Example] = []
        self._alignments: list[np.ndarray] = []

    def add(self, example: Example, alignment: np.ndarray) -> None:
        """`alignment` is that of the utterance, which a copy may be longer or shorter than."""
        self.examples.append(example)
        self._alignments.append(alignment)

    @property
    def frames(self) -> int:
        return sum(each.frames for each in self.examples)

    def batches(self, steps: int, entropy: list[int], first: int = 0) -> Iterator[_Batch]:
        lengths = np.array([count_embeddings(each.frames) for each in self.examples])
        sizes = np.minimum(lengths, self._size)
        each = max(round(self._step_frames / (FRAMES_AN_EMBEDDING * sizes.mean())), 1)
        random = np.random.default_rng([*entropy, world().rank])
        # An example that is shorter than a chunk is taken whole, and as often as any chunk.
        offsets = offsets_of(np.maximum(lengths, self._size))
        shares = (np.arange(steps * each) + random.random()) / (steps * each)
        centres = random.permutation((shares * offsets[-1]).astype(int))
        chosen = offsets.searchsorted(centres, "right") - 1
        starts = (centres - offsets[chosen] - self._size // 2).clip(0, (lengths - sizes)[chosen])
        chunks = np.column_stack([chosen, starts, starts + sizes[chosen]]).reshape(steps, each, 3)
        for step in range(first, steps):
            yield self._batch(chunks[step], np.random.default_rng([*entropy, world().rank, step]))

    def _batch(self, chunks: np.ndarray, random: np.random.Generator) -> _Batch:
        """One of each embedding's frames is scored, as the other teaches much the same."""
        inputs, scored, targets, done = [], [], [], 0
        for index, start, stop in chunks.tolist():
            example, alignment = self.examples[index], self._alignments[index]
            inputs.append(self._reader.read(example, range(start, stop)))
            frames = FRAMES_AN_EMBEDDING * np.arange(start, stop)
            frames += random.integers(FRAMES_AN_EMBEDDING, size=len(frames))
            frames = np.minimum(frames, example.frames - 1)
            scored.append(frames + FRAMES_AN_EMBEDDING * (done - start))
            targets.append(alignment[(2 * frames + 1) * len(alignment) // (2 * example.frames)])
            done += stop - start
        pdfs = self._pdfs[np.concatenate(targets)].astype(np.int64)
        return inputs, np.concatenate(scored), to_device(pdfs, world().device)


class _ChunkTask(Task):
    """Cross-entropy on chunks of this rank's speech."""

    def __init__(
        self, training: Training, config: EncoderStageConfig, system: EncoderSystem, first: Path
    ) -> None:
        self._training, self._config, self._first = training, config, first
        self._head = system.head
        self._seed = training.run.seed
        self.module = self._reader = EncoderReader(
            system, training.data, config.augment, self._seed
        )
        self.renewals = config.align.at_iterations
        self.rate_shares = dict.fromkeys(
            system.encoder.parameters(), config.pretrained.tuned_rate_share
        )
        self._held = HeldOut(FeatureStore(training.data.features.folder), config.held_out_share)
        self.use(None)
        frames, idle = all_sum(np.array([self._learned.frames, not self._learned.frames])).tolist()
        require(
            not idle,
            "all the aligned speech of a rank is held out. Lower the stage's held_out_share, or "
            "start fewer ranks.",
        )
        steps = round(frames / (config.batch.frames * world().size))
        self.steps = max(steps, config.batch.least_steps)

    def use(self, folder: Path | None) -> None:
        shards, augment = self._training.shards, self._config.augment
        read_alignments(shards, (folder or self._first) / ALIGNMENT_FOLDER)
        pdfs = self._training.model.transitions.pdfs
        self._learned, self._held_out = (
            _Chunks(self._reader, self._config, pdfs) for _ in range(2)
        )
        for shard in shards:
            alignments = np.split(shard.alignment, np.cumsum(shard.lengths)[:-1])
            for example, alignment, is_held_out in zip(
                examples_of(shard), alignments, self._held.of(shard), strict=True
            ):
                if not alignment[0]:
                    continue
                if is_held_out:
                    self._held_out.add(example, alignment)
                for copy in () if is_held_out else example.with_copies(augment, self._seed):
                    self._learned.add(copy, alignment)

    def renew(self, folder: Path) -> None:
        with torch_threads():
            self.estimate_priors()
        for shard in self._training.shards:
            self._realign(shard)
        write_alignments(self._training.shards, folder / ALIGNMENT_FOLDER)

    def _realign(self, shard: Shard) -> None:
        """An utterance that the head cannot align keeps the alignment that it has."""
        training, paths = self._training, []
        graphs = shard.graphs(training.language, training.model.transitions)
        for run, scores in self._reader.scores_in_runs(shard):
            paths += training.align_graphs(self._config.align, graphs[run], scores)
        found = joined_alignments(paths, shard.lengths)
        shard.alignment = np.where(found > 0, found, shard.alignment)
        shard.forget()

    def losses(self, forward: Forward, iteration: int, first: int) -> Iterator[Tensor]:
        self._reader.train()
        for inputs, frames, pdfs in self._learned.batches(
            self.steps, [self._seed, iteration], first
        ):
            yield functional.nll_loss(forward(inputs, frames), pdfs)

    @torch.no_grad()
    def evaluate(self) -> Fields:
        sums = torch.zeros(3, device=world().device)
        for inputs, frames, pdfs in self._sample(self._held_out):
            log_posteriors = self._reader(inputs, frames)
            sums[0] += len(pdfs)
            sums[1] += functional.nll_loss(log_posteriors, pdfs, reduction="sum")
            sums[2] += (log_posteriors.argmax(1) == pdfs).sum()
        count, loss, right = mean_of_ranks(sums).tolist()
        if not count:
            return {}
        return {HELD_OUT_LOSS: loss / count, "held_out_accuracy": 100 * right / count}

    @torch.no_grad()
    def standardize(self) -> None:
        """Give the head the mean and the scale of the embeddings."""
        moments = []
        for inputs, _, _ in islice(self._sample(self._learned), 8):
            embeddings = torch.cat([self._reader.embeddings(each) for each in inputs]).float()
            moments.append(torch.stack([embeddings.mean(0), embeddings.square().mean(0)]))
        mean, square = mean_of_ranks(torch.stack(moments).mean(0))
        self._head.mean.copy_(mean)
        self._head.scale.copy_((square - mean * mean).clamp(min=1e-4).rsqrt())

    @torch.no_grad()
    def estimate_priors(self) -> None:
        batches = self._sample(self._learned, 4 * _SAMPLE_FRAMES)
        means = [self._reader(inputs, frames).exp().mean(0) for inputs, frames, _ in batches]
        self._head.log_priors.copy_(log_priors(torch.stack(means)))

    def _sample(self, chunks: _Chunks, frames: int = _SAMPLE_FRAMES) -> Iterator[_Batch]:
        self._reader.eval()
        steps = -(-min(chunks.frames, frames // world().size) // self._config.batch.frames)
        return chunks.batches(steps, [self._seed, 0]) if steps else iter(())
