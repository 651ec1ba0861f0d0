"""`asrkit.train`, `asrkit.run` and `asrkit.score`, as a user's program calls them."""

import dataclasses
import json
import logging
import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lhotse import CutSet, Recording, SupervisionSegment
from threadpoolctl import threadpool_info

import asrkit
from asrkit.recipe.kinds import STAGE_KINDS
from asrkit.recipe.stages import Stage, stage_class
from tests.recipes import harness
from tests.recipes.harness import TINY, audio_of, read_json, said

QUICK = {
    "until": "mono",
    "report": False,
    "corpus.held_out_share": 0,
    "stages": {"mono": {"iterations": 6, "align.at_iterations": [2, 3, 4, 5]}},
}


def cuts_of(corpus, name):
    """With paths from the working folder, as Lhotse's own recipes write them."""
    cuts = []
    for utterance, text in said(corpus, name).items():
        cut = Recording.from_file(os.path.relpath(audio_of(corpus, utterance))).to_cut()
        speaker = utterance.split("-")[0]
        spoken = SupervisionSegment(utterance, cut.recording_id, 0, cut.duration, 0, text)
        cut.supervisions = [dataclasses.replace(spoken, speaker=speaker)]
        cuts.append(cut)
    return CutSet.from_cuts(cuts)


def state_of_process():
    generators = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    threads = {each["filepath"]: each["num_threads"] for each in threadpool_info()}
    return generators, torch.get_rng_state().tolist(), torch.get_num_threads(), threads, Path.cwd()


def steps_run(caplog):
    return [message for message in caplog.messages if ": done in " in message]


def test_training_on_cuts_gives_a_recognizer_and_is_cached(
    tiny_corpus, tmp_path, monkeypatch, capfd, caplog
):
    monkeypatch.chdir(tiny_corpus)
    caplog.set_level(logging.INFO, "asrkit")
    out, references = tmp_path / "it's a=b, [c]", said(tiny_corpus, "test")

    def train():
        caplog.clear()
        cuts, test = cuts_of(tiny_corpus, "train"), cuts_of(tiny_corpus, "test")
        return asrkit.train(cuts, out=out, test=test, jobs=1, overrides=QUICK)

    recognizer = train()
    assert steps_run(caplog)
    heard = recognizer.transcribe([audio_of(tiny_corpus, each) for each in references])
    assert asrkit.score(list(references.values()), heard).wer < 35
    assert harness.scores(out, "final")["sentences"] == len(references)
    train()
    assert not steps_run(caplog)
    assert capfd.readouterr().out == ""

    (out / "corpus.cuts.jsonl").write_text("edited")
    with pytest.raises(asrkit.AsrkitError, match="has been edited"):
        train()
    assert (out / "corpus.cuts.jsonl").read_text() == "edited"


def test_lazy_cuts_in_memory_train_once(tiny_corpus, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tiny_corpus)
    caplog.set_level(logging.INFO, "asrkit")
    (tmp_path / "shar").mkdir()
    cuts_of(tiny_corpus, "train").to_shar(tmp_path / "shar", {"recording": "flac"}, shard_size=20)
    cuts = CutSet.from_shar(in_dir=tmp_path / "shar").perturb_volume(0.5)
    test = CutSet.from_cuts(
        cut.move_to_memory().pad(duration=cut.duration + 0.1, preserve_id=True)
        for cut in cuts_of(tiny_corpus, "test")
    )
    for is_first in True, False:
        caplog.clear()
        asrkit.train(cuts, out=tmp_path / "out", test=test, jobs=1, overrides=QUICK)
        assert bool(steps_run(caplog)) == is_first
    assert harness.scores(tmp_path / "out", "final")["wer"] < 35


def test_a_lazy_cut_set_runs_no_command_unasked_and_must_end(tiny_corpus, tmp_path):
    piped = CutSet.from_shar(fields={"cuts": [f"pipe:touch {tmp_path}/ran"]}).filter(bool)
    with pytest.raises(asrkit.AsrkitError, match="allow_commands=True"):
        asrkit.train(piped, out=tmp_path / "out")
    assert not (tmp_path / "ran").exists()
    with pytest.raises(asrkit.AsrkitError, match="repeats for ever"):
        asrkit.train(cuts_of(tiny_corpus, "test").repeat(), out=tmp_path / "out")


def test_a_run_returns_its_results_and_leaves_the_process_alone(
    tiny_corpus, network_run, tmp_path, capfd
):
    """The one stage that is trained anew is a network, which seeds torch."""
    out = shutil.copytree(network_run, tmp_path / "a b=c,d")
    overrides = {"corpus.root": tiny_corpus, "out": out, "jobs": 1, "until": "delays"}
    overrides |= {"corpus.name": "${not}, 'one' = [list]", "stages.delays.iterations": 1}
    overrides |= {"features": "mfcc", "decode.sets": ("test",), "lm": None}
    overrides |= {"stages.delays.decode.enabled": False, "stages.delays.align.at_iterations": []}
    _, *before, threads, folder = state = state_of_process()
    results = asrkit.run(TINY.with_name("tiny_nnet.yaml"), overrides)
    generators, *after, now, here = state_of_process()
    assert (generators, after, here) == (
        state[0],
        before,
        folder,
    ) and threads.items() <= now.items()
    assert results == read_json(out / "results.json") and type(results) is dict
    assert results["corpus"] == overrides["corpus.name"]
    assert len(harness.history(out, "delays")) < len(harness.history(network_run, "delays"))
    assert capfd.readouterr().out == ""


OWN_PROGRAM = """
import logging, sys
import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf
import asrkit

store = ConfigStore.instance()
store.store("config", {"stage": "fit", "size": "${auto:2}", "overrides": sys.argv[1:]})
store.store("big", {"layers": 9}, group="jobs")
OmegaConf.register_new_resolver("auto", lambda value: 10 * value)
sys.argv[1:] = []

@hydra.main(config_name="config", version_base="1.2")
def main(config):
    handlers = list(logging.getLogger().handlers)
    for _ in range(2):
        results = asrkit.run(config.overrides[0], config.overrides[1:])
    assert logging.getLogger().handlers == handlers and not logging.getLogger("asrkit").handlers
    assert hydra.compose("config", ["stage=test"]).stage == "test" and config.size == 20
    assert str(hydra.version.getbase()) == "1.2" and HydraConfig.get().job.name == "program"
    print("stages:", *results["stages"], file=sys.stderr)

main()
"""


def test_a_script_with_its_own_hydra_and_no_guard_runs_twice(tiny_corpus, run_copy, tmp_path):
    (tmp_path / "program.py").write_text(OWN_PROGRAM)
    arguments = TINY, f"corpus.root={tiny_corpus}", f"out={run_copy}", "jobs=2", "until=mono"
    command = [sys.executable, "program.py", *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("stages: mono") == 1, done.stderr
    assert next(tmp_path.glob("outputs/*/*/program.log")).read_text().count("mono: up to") == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: asrkit.run("an5", ["out=out"]), 'no recipe "an5"'),
        (lambda: asrkit.run("demo"), "out is not set"),
        (lambda: asrkit.run("demo", "out=out"), "Give a list"),
        (lambda: asrkit.run("demo", {"out": "out", "job": 2}), "Did you mean jobs"),
        (lambda: asrkit.run("demo", {"out": "out", "seed": {1}}), "seed is {1}"),
        (lambda: asrkit.run("demo", {"out": "x" * 300}), "Check the path"),
        (lambda: asrkit.train("absent", "out"), "absent: no such file"),
        (lambda: asrkit.train(["a.wav"], "out"), "a path or a lhotse.CutSet"),
        (lambda: asrkit.train(".", None), "out is of type NoneType"),
        (lambda: asrkit.train(".", "out", lm="absent"), "absent: no such file"),
        (lambda: asrkit.train(CutSet(), "out", jobs=0), "jobs is 0"),
        (lambda: asrkit.train(CutSet(), "."), "is empty"),
        (lambda: asrkit.train(".", "out", overrides=["final.enabled=false"]), "no model"),
        (lambda: asrkit.score("a", "a", unit="words"), "one of word, char, phone"),
        (lambda: asrkit.score(["a", "b"], ["a"]), "2 references and 1 hypotheses"),
        (lambda: asrkit.score(["a"], "a"), "two strings, two lists"),
        (lambda: asrkit.score([], []), "no references"),
        (lambda: asrkit.score(["a"], [None]), r"hypotheses\[0\] is of type NoneType"),
        (lambda: asrkit.score({"u": "a"}, {"v": "a"}), "lack 1 of the hypotheses' ids: v"),
        (lambda: asrkit.score(Path("absent"), "absent"), "absent: no such file"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(call, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(asrkit.AsrkitError, match=message):
        call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("unit", ["word", "char", "phone"])
def test_every_form_of_text_scores_as_the_command_does(unit, tmp_path):
    references = {"a": "“Hello, world!” - it’s 50%", "b": "cafe\u0301 au\u00a0lait", "c": "gone"}
    hypotheses = {"a": "hello word it's 50", "b": "Café au\u200b lait too", "c": ""}
    files = tmp_path / "ref.txt", tmp_path / "hyp.txt"
    for path, sentences in zip(files, (references, hypotheses), strict=True):
        path.write_text("".join(f"{u} {text}\n" for u, text in sentences.items()), "utf-8")
    printed = harness.asrkit("score", *files, "--unit", unit, "--format", "json").succeeded().output
    counts = asrkit.score(*files, unit=unit)
    figures = {"wer": counts.wer, "ser": counts.ser, **dataclasses.asdict(counts)}
    assert figures.items() <= json.loads(printed).items()

    words = ([asrkit.Word(text=w, start=0, end=1) for w in x.split()] for x in hypotheses.values())
    transcripts = [asrkit.Transcript(words=tuple(each)) for each in words]
    for pair in [
        map(str, files),
        (references, hypotheses),
        (references, {"b": hypotheses["b"], "a": transcripts[0]}),
        (files[0], hypotheses),
        (list(references.values()), tuple(transcripts)),
    ]:
        assert asrkit.score(*pair, unit) == counts


def test_two_sentences_are_scored_without_torch():
    script = (
        "import sys, asrkit; counts = asrkit.score('Hello, big world.', 'hello word');"
        "print(round(counts.wer), counts.ser, counts.deletions, 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "67 100.0 1 False\n", done.stderr
    with pytest.raises(dataclasses.FrozenInstanceError):
        asrkit.score("a", "a").words = 2


@pytest.mark.parametrize("kind", STAGE_KINDS, ids=lambda kind: kind.name)
def test_each_kind_of_stage_names_a_class_that_can_run(kind):
    found = stage_class(kind.config())
    assert issubclass(found, Stage) and not found.__abstractmethods__
