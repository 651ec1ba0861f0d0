"""The step that trains a universal background model, and selects from it for every frame."""

from dataclasses import asdict

import numpy as np

from asrkit.acoustic.packing import pack_gmm, unpack_gmm
from asrkit.devices import to_device
from asrkit.gmm.config import UpdateOptions
from asrkit.gmm.full import FullGmm
from asrkit.gmm.statistics import GmmStats
from asrkit.gmm.update import update_ml
from asrkit.io.stored import Fields, Format
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, is_leader, world
from asrkit.seam import take_frames
from asrkit.sgmm.ubm import cluster_gaussians, select_gaussians, ubm_statistics
from asrkit.training.alignments import write_from_ranks
from asrkit.training.config import RunSettings
from asrkit.training.sgmm.config import UbmConfig
from asrkit.training.shards import Shard
from asrkit.training.stages import Trained, Training

_VERSION = 1
_UBM, _UBM_FILE = Format("asrkit-ubm", 1), "ubm.safetensors"
SELECTION_FILE = "selection.u16"  # [frames, selected], in the order of the feature store
_FRAMES_PER_GAUSSIAN = 1500  # more add little, so frames are skipped evenly


def train_ubm(cache: Cache, run: RunSettings, config: UbmConfig, source: Trained) -> Artifact:
    """Train the UBM that stages with the same source and settings share."""

    def work(training: Training) -> None:
        model = training.model
        folder = training.workspace.folder
        pdfs, counts = model.transitions.pdfs, training.count_transitions()
        occupancies = np.bincount(pdfs[1:], counts[1:], model.acoustic.num_pdfs)
        stride = max(int(occupancies.sum()) // (_FRAMES_PER_GAUSSIAN * config.gaussians), 1)
        factors = np.ones(len(occupancies), np.float32)
        factors[model.silence_pdfs] = config.silence_weight
        # With more Gaussians all would have too few frames, and be removed at once.
        size = min(config.gaussians, max(int(factors @ occupancies / (3 * config.min_frames)), 1))
        gmm = training.gmms.gmm
        random = np.random.default_rng(run.seed)
        ubm = by_leader(lambda: cluster_gaussians(gmm, factors * occupancies, size, random))
        for _ in track(range(config.iterations), "ubm", config.iterations):
            ubm, report = _reestimate(training, ubm, factors[pdfs], stride, config.min_frames)
            training.history.append(report)
        features = map(training.features, training.shards)
        selections = [select_gaussians(ubm, each, config.selected) for each in features]
        write_from_ranks(folder / SELECTION_FILE, "<u2", selections)
        if is_leader():
            fields = {"iterations": training.history}
            _UBM.write_arrays(folder / _UBM_FILE, pack_gmm("ubm", ubm), fields)

    return source.next_step(cache, run, "ubm", _VERSION, {"ubm": asdict(config)}, work)


def load_ubm(step: Artifact) -> tuple[FullGmm, list[Fields]]:
    """The UBM, and the figures of its iterations."""
    arrays, fields = _UBM.read_arrays(step.folder / _UBM_FILE)
    ubm = unpack_gmm("ubm", arrays, 1, arrays["ubm.means"].shape[1])
    return FullGmm.of(ubm).to(world().device), fields["iterations"]


def _reestimate(
    training: Training, ubm: FullGmm, factors: np.ndarray, stride: int, min_frames: float
) -> tuple[FullGmm, Fields]:
    """One EM update. `factors` has a weight for each transition id."""

    def gather(shard: Shard) -> GmmStats:
        frames = np.arange(-shard.first_frame % stride, len(shard.alignment), stride)
        weights = (shard.weights * factors[shard.alignment])[frames].astype(np.float32)
        features = take_frames(training.features(shard), frames)
        return ubm_statistics(ubm, features, to_device(weights, ubm.device))

    stats = training.sum_over_shards(gather)
    new, report = by_leader(lambda: update_ml(ubm, stats, UpdateOptions(min_frames)))
    per_frame = float(stats.log_likelihood / stats.occupancies.sum().clamp(min=1e-10))
    return FullGmm.of(new), {"log_likelihood": per_frame, **report._asdict()}
