"""Error rates by an attribute of the speakers."""

import json

import numpy as np
import pytest

from asrkit.scoring.speakers import group_speakers
from tests.recipes.harness import asrkit


@pytest.mark.parametrize("seed", range(10))
def test_many_numbers_become_ranges_that_hold_their_speakers(seed):
    ages = np.random.default_rng(seed).integers(5, 45, 40).tolist()
    values = {f"s{n}": str(age) for n, age in enumerate(ages)} | {"x": "old"}
    groups = group_speakers(values, [*values, "y"])
    *ranges, text, lacking = dict.fromkeys(groups.values())
    assert (text, lacking, groups["y"]) == ("old", "(not given)", "(not given)") and len(
        ranges
    ) == 4
    ends = [int(end) for each in ranges for end in each.split(" to ")]
    assert ends == sorted(set(ends))
    for number, age in enumerate(ages):
        own = list(map(int, groups[f"s{number}"].split(" to ")))
        assert own[0] <= age <= own[-1]


def test_the_command_scores_each_group(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"ref": "1 a b\n2 a b\n3 a\n", "hyp": "1 a b\n2 a\n3 b\n", "utt2spk": "1 p\n2 q\n3 r\n"}
    for name, text in (files | {"spk2gender": "p f\nq f\nr m\n", "bad": "p\n"}).items():
        (tmp_path / name).write_text(text)
    command = ["score", "ref", "hyp", "--speakers", "utt2spk", "--by"]
    found = json.loads(asrkit(*command, "spk2gender", "--format", "json").succeeded().output)["by"]
    assert {name: x["wer"] for name, x in found["spk2gender"].items()} == {"f": 25, "m": 100}
    assert "\ngender " in asrkit(*command, "spk2gender").succeeded().output
    asrkit(*command, "bad").refused("bad, line 1")
    asrkit("score", "ref", "hyp", "--by", "spk2gender").refused("--speakers")
