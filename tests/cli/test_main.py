import subprocess
import sys

import pytest

from asrkit import AsrkitError, __version__
from asrkit.cli import score
from asrkit.cli.main import main
from tests.recipes.harness import asrkit


@pytest.fixture
def transcripts(tmp_path):
    (tmp_path / "ref").write_text("a one two three\nb four\nc five\n")
    (tmp_path / "hyp").write_text("c five\na one too three more\n")
    return tmp_path / "ref", tmp_path / "hyp"


@pytest.mark.parametrize("arguments", [["--help"], ["run", "--help"], ["score", "ref", "hyp"]])
def test_light_commands_do_not_import_torch(arguments, transcripts, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "asrkit", *arguments]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    modules = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "asrkit.cli.main" in modules and not modules & {"torch", "numba", "lhotse"}


def test_bad_input_ends_the_process_with_one_message(tmp_path):
    command = [sys.executable, "-m", "asrkit", "score", "absent", "absent"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr == "error: absent: no such file. Check the path.\n"


@pytest.mark.parametrize("arguments", [["--debug", "score"], ["score", "--debug"]])
def test_debug_lets_the_error_through(arguments, tmp_path):
    with pytest.raises(AsrkitError):
        asrkit(*arguments, tmp_path / "absent", tmp_path / "absent")


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["--version"], 0, __version__),
        ([], 2, "COMMAND"),
        (["run", "--out", "x"], 2, "--out"),
        (["score", "a", "b", "c"], 2, "unrecognized arguments: c"),
    ],
)
def test_usage(arguments, status, text, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == status and text in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("error", "status", "text"),
    [(KeyboardInterrupt(), 130, "interrupted"), (OSError(28, "No space", "f"), 2, "f: No space")],
)
def test_interruptions_and_full_disks(error, status, text, monkeypatch):
    def fail(options):
        raise error

    monkeypatch.setattr(score, "main", fail)
    outcome = asrkit("score", "a", "b")
    assert outcome.status == status and text in outcome.messages


def test_score_counts_a_missing_utterance_as_deletions(transcripts):
    outcome = asrkit("score", *transcripts).succeeded()
    assert outcome.output.splitlines() == [
        "WER 60.00% (3 of 5 words: 1 substituted, 1 deleted, 1 inserted)",
        "SER 66.67% (2 of 3 sentences)",
    ]
    assert outcome.messages.endswith("count as deletions: b\n")


def test_score_refuses_files_that_do_not_belong_together(transcripts):
    reference, hypothesis = transcripts
    asrkit("score", hypothesis, reference).refused(reference, hypothesis)
    reference.write_text("")
    asrkit("score", reference, hypothesis).refused(reference, "empty")
