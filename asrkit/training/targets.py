"""The alignment that a network on the audio itself learns from, by its source's model."""

from dataclasses import asdict
from functools import partial

from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.recognizer.alignment.forced import adapted_by
from asrkit.training.alignments import write_alignments
from asrkit.training.config import BeamConfig, RunSettings
from asrkit.training.stages import ALIGNMENT_FOLDER, Trained, Training, TrainingData, model_in

_VERSION = 1


def align_by_source(
    cache: Cache, run: RunSettings, config: BeamConfig, source: Trained, data: TrainingData
) -> Artifact:
    """The step that aligns the speech by the source's model, which gives the first targets."""

    def work(workspace: Workspace) -> None:
        model = model_in(source.result)
        training = Training(workspace, run, data, model.language)
        training.model = model
        for shard in track(training.shards, workspace.name, len(training.shards)):
            align = partial(training.align_shard, config, shard)
            align(adapted_by(align, model, shard.base()).scores)
            shard.forget()
        training.count_unaligned()
        write_alignments(training.shards, workspace.folder / ALIGNMENT_FOLDER)

    inputs = source.inputs(run) | {"speech": data.digests()}
    inputs["align"] = asdict(config) | {"at_iterations": None}
    return cache.shared_step("targets", _VERSION, inputs, work)
