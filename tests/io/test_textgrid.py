import pytest
from praatio import textgrid

from asrkit.errors import AsrkitError
from asrkit.io.textgrid import Interval, Tier, format_textgrid, read_textgrid

TEXTS = ['say "città" = 5', "two\nlines ! <b>", "item [2]:"]
INTERVALS = [Interval(n + 0.25, n + 1, text) for n, text in enumerate(TEXTS)]


@pytest.mark.parametrize("kind", ["long_textgrid", "short_textgrid"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_reads_what_praatio_writes(kind, encoding, tmp_path):
    grid, path = textgrid.Textgrid(), tmp_path / "a.TextGrid"
    grid.addTier(textgrid.PointTier("tones", [(0.5, "H*")], 0, 4))
    grid.addTier(textgrid.IntervalTier("Zoë", INTERVALS, 0, 4))
    grid.save(str(path), kind, includeBlankSpaces=True)
    path.write_bytes(path.read_text("utf-8").encode(encoding))
    [tier] = read_textgrid(path)
    assert tier.name == "Zoë"
    assert [each for each in tier.intervals if each.text] == INTERVALS


def test_praatio_reads_what_is_written_as_a_tiling(tmp_path):
    given = [*INTERVALS[:2], Interval(1.5, 2, "hidden"), Interval(1.9, 9, "clipped")]
    path = tmp_path / "a.TextGrid"
    path.write_text(format_textgrid([Tier("words", given), Tier("none", [])], 10 / 4), "utf-8")
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=True, reportingMode="error")
    assert [tuple(each) for each in grid.getTier("words").entries] == [
        *[(0, 0.25, ""), INTERVALS[0], (1, 1.25, ""), INTERVALS[1], (2, 2.5, "clipped")]
    ]
    assert read_textgrid(path)[1] == Tier("none", [Interval(0, 2.5, "")])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("size = 6", "size = 999999999999", "ends early"),
        ("size = 6", "size = 5", "line 37: there are more"),
        ("xmax = 0.25", "xmax = ?", "line 18: expected a number"),
        ("ooTextFile", "ooBinaryFile", "not a TextGrid"),
    ],
)
def test_damage_is_named(old, new, cause, tmp_path):
    path = tmp_path / "a.TextGrid"
    path.write_text(format_textgrid([Tier("a", INTERVALS)], 3).replace(old, new), "utf-8")
    with pytest.raises(AsrkitError, match=f"a.TextGrid.*{cause}"):
        read_textgrid(path)
