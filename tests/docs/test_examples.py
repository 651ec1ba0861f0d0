"""The README and the tutorial, run as they are written, on the real AN4.

A page's `sh` and `python` blocks run in order in one folder, and each line of a `text` block must
have been printed, but for its numbers. The page differs from what runs only in that:

- lines that match `NOT_RUN` are dropped;
- `asrkit run` gets `corpus.root` in place of the download, and finds the steps of `an4_run` cached;
- the shell hands `asrkit` to this process, which saves importing torch for each command.
"""

import io
import re
import shutil
import subprocess
from contextlib import redirect_stdout

import jiwer
import pytest
import soundfile

from tests.docs.pages import ROOT, blocks
from tests.recipes.harness import STAGES, asrkit, audio_of, said, scores, sentences

NOT_RUN = re.compile(r"^(pip install|make) .*\n", re.MULTILINE)  # they make environments

# A request is a line on standard error. The reply is a line on standard input, and a file.
PRELUDE = r"""
set -euo pipefail
exec 3<&0 4>&2 2>&1 </dev/null
ask() { printf '%s\0' "$@" >&4; echo >&4; read -r <&3; cat "$0.reply"; }
asrkit() { ask asrkit "$@"; }
"""


def script_of(page):
    parts = [PRELUDE]
    for number, (language, text) in enumerate(blocks(page)):
        assert language in ("sh", "python", "text"), f"{page.name}: this would not run:\n{text}"
        parts.append(
            {"sh": NOT_RUN.sub("", text), "python": f"ask python {number}\n"}.get(language)
        )
    return "".join(filter(None, parts))


def follow(page, scratch, corpus):
    """Run a page in the working folder, and return what it printed."""
    script, output, variables = scratch / "page.sh", scratch / "output", {}
    script.write_text(script_of(page), "utf-8")

    def answer(program, *arguments):
        if program == "asrkit" and arguments[0] == "run":
            outcome = asrkit(*arguments, f"corpus.root={corpus}").succeeded()
            assert outcome.steps_run.isdisjoint(STAGES), "the page's run missed an4_run's cache"
            return outcome.output
        if program == "asrkit":
            return asrkit(*arguments).succeeded().output
        with redirect_stdout(io.StringIO()) as printed:
            exec(blocks(page)[int(arguments[0])].text, variables)
        return printed.getvalue()

    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with (
        output.open("w") as file,
        subprocess.Popen(["bash", script], stdout=file, **pipes) as shell,
    ):
        for request in shell.stderr:
            script.with_suffix(".sh.reply").write_text(answer(*request.split("\0")[:-1]), "utf-8")
            print(file=shell.stdin, flush=True)
    printed = output.read_text("utf-8")
    assert shell.returncode == 0, printed
    shown = "".join(each.text for each in blocks(page) if each.language == "text")
    assert not outline(shown) - outline(printed), printed
    return printed


def outline(text):
    """Its lines, without what another machine would change."""
    return {" ".join(re.sub(r"(?<!\w)-?\d[\d.]*", "0", line).split()) for line in text.splitlines()}


@pytest.fixture
def folder(an4_run, tmp_path, monkeypatch):
    shutil.copytree(an4_run / ".cache", tmp_path / "work/exp/an4/.cache")
    monkeypatch.chdir(tmp_path / "work")
    return tmp_path / "work"


def test_the_tutorial(folder, an4_root):
    follow(ROOT / "docs/tutorial.md", folder.parent, an4_root)
    assert scores(folder / "exp/an4", "tri3")["lm_weight"] == 12
    references, heard = said(an4_root, "test"), sentences((folder / "hyp.txt").read_text())
    assert jiwer.wer(list(references.values()), [heard[name] for name in references]) < 0.06
    assert len(list(folder.glob("aligned/*.TextGrid"))) == len(references)


def test_the_readme(folder, an4_root):
    references = said(an4_root, "test")
    # CMUdict has all their words. A new one would cost the training of a G2P model.
    own = {name: references[name] for name in (f"cen{n}-fcaw-b" for n in (1, 3, 6, 7, 8))}
    (folder / "recordings").mkdir()
    for name, text in own.items():
        shutil.copy(audio_of(an4_root, name), folder / "recordings")
        (folder / f"recordings/{name}.txt").write_text(text)
    soundfile.write("speech.wav", *soundfile.read(audio_of(an4_root, "cen3-fcaw-b")))
    digits = "zero | one | two | three | four | five | six | seven | eight | nine"
    (folder / "commands.jsgf").write_text(f"#JSGF V1.0;\ngrammar g;\npublic <n> = ({digits})+;")

    printed = follow(ROOT / "README.md", folder.parent, an4_root).lower()
    assert re.search("speech .*three seven", printed) and "one three seven" in printed.splitlines()
    assert "00:00:0" in printed and "word(text='seven.'" in printed
    assert len(list(folder.glob("aligned/*.TextGrid"))) == len(own)
    assert (folder / "exp/an4/report.html").exists()


@pytest.mark.parametrize(
    "markdown",
    [
        "```sh\nasrkit info nothing\n```",
        "```sh\nfalse | cat\n```",
        "```python\nassert False\n```",
        "```sh\necho 1 word\n```\n```text\n1 sentence\n```",
        "```console\nasrkit doctor\n```",
    ],
)
def test_a_wrong_example_fails(markdown, tmp_path):
    (tmp_path / "page.md").write_text(markdown)
    with pytest.raises(AssertionError):
        follow(tmp_path / "page.md", tmp_path, None)
