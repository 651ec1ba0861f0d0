"""The step that trains a universal background model, and selects from it for every frame."""

from dataclasses import asdict

import numpy as np
import torch

from asrkit.acoustic.packing import pack_gmm, unpack_gmm
from asrkit.devices import to_device
from asrkit.gmm.config import UpdateOptions
from asrkit.gmm.full import FullGmm
from asrkit.gmm.statistics import GmmStats
from asrkit.gmm.update import update_ml
from asrkit.io.stored import Format
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, is_leader
from asrkit.seam import take_frames
from asrkit.sgmm.ubm import cluster_gaussians, select_gaussians, ubm_statistics
from asrkit.training.config import RunSettings
from asrkit.training.gmm.steps import count_transitions
from asrkit.training.sgmm.config import UbmConfig
from asrkit.training.sgmm.speech import write_selection
from asrkit.training.shards import Shard
from asrkit.training.stages import Trained
from asrkit.training.state import Report, Training

_VERSION = 1
_UBM, _UBM_FILE = Format("asrkit-ubm", 1), "ubm.safetensors"
_FRAMES_PER_GAUSSIAN = 1500  # more add little, so frames are skipped evenly


def train_ubm(cache: Cache, run: RunSettings, config: UbmConfig, source: Trained) -> Artifact:
    """Stages with the same source and settings share it."""

    def work(workspace: Workspace) -> None:
        training, _ = source.reopen(workspace.name, run)
        model, history = training.model, []
        pdfs = model.transitions.pdfs
        occupancies = np.bincount(
            pdfs[1:], count_transitions(training)[1:], model.acoustic.num_pdfs
        )
        stride = max(int(occupancies.sum()) // (_FRAMES_PER_GAUSSIAN * config.gaussians), 1)
        factors = np.ones(len(occupancies), np.float32)
        factors[model.silence_pdfs] = config.silence_weight
        # Or all would have too few frames, and be removed at once.
        most = max(int(factors @ occupancies / (3 * config.min_frames)), 1)
        setting = (
            factors * occupancies,
            min(config.gaussians, most),
            np.random.default_rng(run.seed),
        )
        ubm = by_leader(lambda: cluster_gaussians(training.gmms.gmm, *setting))
        for _ in track(range(config.iterations), workspace.name, config.iterations):
            ubm, report = _reestimate(training, ubm, factors[pdfs], stride, config.min_frames)
            history.append(report)
        features = (shard.features(model.acoustic.front_end) for shard in training.shards)
        write_selection(
            [select_gaussians(ubm, f, config.selected) for f in features], workspace.folder
        )
        if is_leader():
            arrays = pack_gmm("ubm", ubm)
            _UBM.write_arrays(workspace.folder / _UBM_FILE, arrays, {"iterations": history})

    return cache.shared_step("ubm", _VERSION, {"ubm": asdict(config), **source.inputs(run)}, work)


def load_ubm(step: Artifact, device: torch.device) -> tuple[FullGmm, list[Report]]:
    """Also gives its history."""
    arrays, fields = _UBM.read_arrays(step.folder / _UBM_FILE)
    ubm = unpack_gmm("ubm", arrays, 1, arrays["ubm.means"].shape[1])
    return FullGmm.of(ubm).to(device), fields["iterations"]


def _reestimate(
    training: Training, ubm: FullGmm, factors: np.ndarray, stride: int, min_frames: float
) -> tuple[FullGmm, Report]:
    """`factors` has a weight for each transition id."""

    def gather(shard: Shard) -> GmmStats:
        frames = np.arange(-shard.first_frame % stride, len(shard.alignment), stride)
        weights = (shard.weights * factors[shard.alignment])[frames].astype(np.float32)
        features = take_frames(shard.features(training.model.acoustic.front_end), frames)
        return ubm_statistics(ubm, features, to_device(weights, ubm.device))

    stats = training.sum_over_shards(gather)
    new, report = by_leader(lambda: update_ml(ubm, stats, UpdateOptions(min_frames)))
    per_frame = float(stats.log_likelihood / stats.occupancies.sum().clamp(min=1e-10))
    return FullGmm.of(new), {"log_likelihood": per_frame, **report._asdict()}
