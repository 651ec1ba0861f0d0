"""The step that trains a network on frames, from a finished stage to its outputs."""

from dataclasses import asdict, replace
from pathlib import Path

import torch

from asrkit.acoustic.network import NetworkSystem
from asrkit.io.stored import Fields
from asrkit.kernels.parallel import torch_threads
from asrkit.model.folder import load_model
from asrkit.nnet.model import Network, share_subclasses
from asrkit.nnet.own_body import source_digest
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import world
from asrkit.training.config import RunSettings
from asrkit.training.nnet.config import LearningConfig, NetworkStageConfig
from asrkit.training.nnet.frame_task import FrameTask
from asrkit.training.nnet.frames import Frames, Speech, write_frames
from asrkit.training.nnet.loop import learn
from asrkit.training.nnet.pretraining import pretrain
from asrkit.training.nnet.replicas import is_mixed
from asrkit.training.stages import MODEL_FOLDER, Trained, TrainingData, save_training
from asrkit.training.state import gmms_of

_VERSION = 1


def train_network(
    cache: Cache,
    name: str,
    run: RunSettings,
    config: NetworkStageConfig,
    source: Trained,
    copies: list[TrainingData],
) -> Artifact:
    """Its seconds include those of the copies at other speeds, the frames and the RBMs."""
    source_digest(config.network)  # an unknown module is named before the work
    stored = write_frames(cache, run, config, source, copies)
    frames, earlier, more = Frames(stored.folder), [stored], dict[str, object]()
    network = new_network(config, frames, run.seed)
    inputs = learning_inputs(run, config) | {"code": source_digest(config.network, network)}
    if config.pretrain.iterations:
        layers, more["pretraining"] = pretrain(cache, name, network, stored, config, inputs)
        earlier += layers

    def work(workspace: Workspace) -> None:
        old = load_model(source.result.folder / MODEL_FOLDER, world().device)
        speech = Speech(name, run, config, old, copies)
        model = replace(old, acoustic=NetworkSystem.after(gmms_of(old), network))
        speech.read_findings(stored.folder)

        def realign(folder: Path) -> None:
            speech.read_findings(stored.folder)
            for shard in speech.shards:
                speech.realign(model, shard)
            speech.write_targets(folder)
            speech.read_findings(stored.folder)

        task = FrameTask(network, frames, config, run.seed, realign)
        history = learn(workspace, task, config, run.seed)
        with torch_threads():
            task.estimate_priors()
        training = replace(speech.training, model=model, history=history)
        save_training(training, speech.skipped, copies[0], workspace.folder, more)

    stage = {**asdict(config), "source": None, "decode": None}
    inputs |= {"stage": stage, "from": [each.digest for each in (source.result, *earlier)]}
    result = cache.shared_step(name, _VERSION, inputs, work)
    earlier += [copy.features for copy in copies[1:]]
    return result._replace(seconds=result.seconds + sum(each.seconds for each in earlier))


def learning_inputs(run: RunSettings, config: LearningConfig) -> Fields:
    """The number of ranks is left out, so that a run can resume on another."""
    device = world().device
    return {"seed": run.seed, "device": [device.type, is_mixed(config.loop, device)]}


def new_network(config: NetworkStageConfig, frames: Frames, seed: int) -> Network:
    sizes = share_subclasses(frames.counts, config.network.subclasses)
    torch.default_generator.manual_seed(seed)
    network = Network(config.network, len(frames.mean), sizes)
    network.mean.copy_(frames.mean)
    network.scale.copy_(frames.scale)
    return network.to(world().device)
