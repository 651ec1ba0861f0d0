"""Running the `asrkit` command in process, and reading what it leaves."""

import csv
import io
import json
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

from asrkit.cli.main import main
from tests.recipes.composing import remembering_defaults

TINY = Path(__file__).with_name("tiny.yaml")
STAGES = ("mono", "tri1", "tri2", "tri3")
ADAPTING_STAGES = ("hlda", "search", "fast", "linear", "exponential", "projecting", "mllr")
ADAPTING_STAGES += ("class_fmllr", "late_fast", "unsupervised")
NETWORK_STAGES = ["delays", "delays_smbr", "beliefs", "norms"]
SGMM_STAGES = ("subspace", "independent")
SEQUENCE_STAGES = ("gmm_mmi", "gmm_mpe", "subspace_mmi", "subspace_smbr")
LATER_STAGES = (*SGMM_STAGES, "transformed", *SEQUENCE_STAGES)


class Outcome(NamedTuple):
    status: int
    output: str
    messages: str

    @property
    def steps_run(self):
        return set(re.findall(r"^(.+): done in", self.messages, re.MULTILINE))

    def succeeded(self):
        assert self.status == 0, self.messages
        return self

    def refused(self, *parts):
        """Bad input: exit status 2, and an error that holds each of `parts`."""
        assert self.status == 2, self.messages
        assert "Traceback" not in self.messages
        error = self.messages[self.messages.index("error: ") :]
        for part in parts:
            assert str(part) in error
        return self


def asrkit(*arguments):
    with (
        redirect_stdout(io.StringIO()) as output,
        redirect_stderr(io.StringIO()) as messages,
        remembering_defaults(),
    ):
        status = main([str(argument) for argument in arguments])
    return Outcome(status, output.getvalue(), messages.getvalue())


def tiny_command(corpus, out, *overrides):
    return ["run", f"recipe={TINY}", f"corpus.root={corpus}", f"out={out}", *overrides]


def run_tiny(corpus, out, *overrides):
    return asrkit(*tiny_command(corpus, out, *overrides))


def adapting_command(corpus, out, *overrides):
    """The test speakers' audio is also the untranscribed speech."""
    recipe, audio = TINY.with_name("tiny_adaptation.yaml"), audio_of(corpus, "f2-001").parents[1]
    return tiny_command(corpus, out, f"recipe={recipe}", f"untranscribed={audio}", *overrides)


def sgmm_command(corpus, out, *overrides):
    return tiny_command(corpus, out, f"recipe={TINY.with_name('tiny_sgmm.yaml')}", *overrides)


def network_command(corpus, out, *overrides):
    return tiny_command(corpus, out, f"recipe={TINY.with_name('tiny_nnet.yaml')}", *overrides)


def read_json(path):
    return json.loads(path.read_bytes())


def edit_json(path, **changes):
    path.write_text(json.dumps(read_json(path) | changes), encoding="utf-8")


def replace_text(path, old, new):
    text = path.read_text("utf-8")
    assert old in text
    path.write_text(text.replace(old, new), "utf-8")


def append_line(path, line):
    path.write_text(path.read_text("utf-8") + line + "\n", "utf-8")


def scores(out, stage, name="test"):
    return read_json(out / "results.json")["stages"][stage]["decode"][name]


def history(out, stage):
    return read_json(out / stage / "log/training.json")["iterations"]


def products(out, stages=STAGES):
    """The bytes of every file that a run publishes for its stages."""
    paths = [path for stage in stages for path in (out / stage).rglob("[!.]*") if path.is_file()]
    assert paths
    return {path.relative_to(out).as_posix(): path.read_bytes() for path in paths}


def skipped(out):
    """The reason for each utterance that was left out."""
    _, *rows = csv.reader((out / "skipped.tsv").read_text("utf-8").splitlines(), delimiter="\t")
    return {utterance: reason for utterance, _, reason in rows}


def sentences(text):
    """From lines of `id word word ...`."""
    return {name: " ".join(words) for name, *words in map(str.split, text.splitlines())}


def said(root, name):
    """A Sphinx corpus's transcripts, read without asrkit."""
    [path] = root.glob(f"etc/*_{name}.transcription")
    lines = re.findall(r"(.*)\((.*)\)", re.sub("</?s>", "", path.read_text("utf-8")))
    return {utterance: " ".join(words.split()) for words, utterance in lines}


def audio_of(root, utterance):
    [path] = root.glob(f"wav/*/*/{utterance}.*")
    return path


def keep_utterances(root, name, is_kept):
    """Shorten the lists of one set of the synthetic corpus."""
    chosen = [is_kept(utterance) for utterance in said(root, name)]
    for path in root.glob(f"etc/*_{name}.*"):
        lines = zip(path.read_text().splitlines(keepends=True), chosen, strict=True)
        path.write_text("".join(line for line, kept in lines if kept))


def set_transcript(root, utterance, words):
    [path] = (path for path in root.glob("etc/*.transcription") if utterance in path.read_text())
    line = rf".*\({utterance}\)"
    path.write_text(re.sub(line, f"<s> {words} </s> ({utterance})", path.read_text()))
