import random
import re
import shutil
import subprocess
from itertools import product

import pytest

from asrkit.scoring import edits
from asrkit.scoring.edits import count_edits, find_edits
from asrkit.scoring.units import UNITS

SCLITE = ["sclite"] if shutil.which("sclite") else ["sctk", "sclite"]
COSTS = {"C": 0, "S": 4, "D": 3, "I": 3}


def letters(reference, hypothesis):
    found = "".join(edit.value for edit in find_edits(reference, hypothesis))
    assert count_edits(reference, hypothesis) == tuple(map(found.count, "SDI"))
    return found


def every_alignment(reference, hypothesis):
    """In the order of sclite's preference."""
    if not reference and not hypothesis:
        yield ""
    if reference and hypothesis:
        last = "C" if reference[-1] == hypothesis[-1] else "S"
        yield from (each + last for each in every_alignment(reference[:-1], hypothesis[:-1]))
    if hypothesis:
        yield from (each + "I" for each in every_alignment(reference, hypothesis[:-1]))
    if reference:
        yield from (each + "D" for each in every_alignment(reference[:-1], hypothesis))


def random_pairs(count, longest):
    generator = random.Random(0)
    vocabularies = (["a", "b", "ab", "B", "cd", "e", "f"][: 2 + n % 6] for n in range(count))
    return [
        [generator.choices(words, k=generator.randint(0, longest)) for _ in range(2)]
        for words in vocabularies
    ]


def test_finds_the_cheapest_of_all_alignments():
    short = ["".join(each) for length in range(4) for each in product("ab", repeat=length)]
    for pair in [*product(short, short), *random_pairs(100, 5), ("abcde", "defgh")]:
        best = min(every_alignment(*pair), key=lambda each: sum(map(COSTS.get, each)))
        assert letters(*pair) == best


def test_blocks_do_not_change_the_alignment(monkeypatch):
    pairs = random_pairs(100, 30)
    whole = [letters(*pair) for pair in pairs]
    monkeypatch.setattr(edits, "_BLOCK_ROWS", 4)
    assert [letters(*pair) for pair in pairs] == whole


@pytest.mark.skipif(not shutil.which(SCLITE[0]), reason="needs sclite, from Debian's sctk")
@pytest.mark.parametrize(("unit", "flags"), [("word", []), ("char", ["-c"]), ("phone", ["-s"])])
def test_aligns_as_sclite_does(tmp_path, unit, flags):
    pairs = random_pairs(600, 20) + random_pairs(3, 300)
    for side, name in enumerate(["ref", "hyp"]):
        lines = (f"{' '.join(pair[side])} (s-{n})\n" for n, pair in enumerate(pairs))
        (tmp_path / name).write_text("".join(lines))
    files = ["-r", "ref", "trn", "-h", "hyp", "trn", "-i", "rm", "-o", "sgml", "stdout"]
    output = subprocess.check_output([*SCLITE, *files, *flags], cwd=tmp_path, text=True)
    paths = re.findall(r"<PATH [^>]*>\s*(.*?)</PATH>", output, re.DOTALL)
    theirs = ["".join(step[:1] for step in path.split(":")) for path in paths]
    assert [letters(*map(UNITS[unit].tokens, pair)) for pair in pairs] == theirs
