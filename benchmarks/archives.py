"""Whether Kaldi archives mean the same to asrkit as to kaldiio, whichever wrote them.

python -m benchmarks.archives
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import kaldiio
import numpy as np

from asrkit.io.ark import read_ark, read_script, writing_ark
from asrkit.io.ark_specifiers import Specifier
from asrkit.io.ark_values import encode_value

Values = dict[str, np.ndarray]

_KALDIIO_METHODS = {None: None, "auto": 1, "CM": 2, "CM2": 3, "CM3": 5}


class Form(NamedTuple):
    element: type
    axes: int
    text: bool = False
    compression: str | None = None


FORMS = {
    "float matrix": Form(np.float32, 2),
    "double matrix": Form(np.float64, 2),
    "float vector": Form(np.float32, 1),
    "double vector": Form(np.float64, 1),
    "integers": Form(np.int32, 1),
    "text matrix": Form(np.float32, 2, text=True),
    "text vector": Form(np.float32, 1, text=True),
    "text integers": Form(np.int32, 1, text=True),
    **{f"compressed {c}": Form(np.float32, 2, False, c) for c in ("auto", "CM", "CM2", "CM3")},
}


def sample_values(form: str, count: int) -> Values:
    rng, (element, axes, *_) = np.random.default_rng(0), FORMS[form]
    shapes = np.column_stack([rng.integers(5, 60, count), rng.integers(1, 40, count)])[:, :axes]
    return {
        f"utté-{index}": rng.normal(10, 10.0 ** rng.integers(4), shape).astype(element)
        for index, shape in enumerate(shapes)
    }


def compare(form: str, values: Values, folder: Path) -> tuple[int, int]:
    """How many values are equal in every bit, through ark and scp: those read, and those written.

    Compression is lossy, so there the reference is what kaldiio reads from its own archive.
    """
    _, _, text, compression = FORMS[form]
    theirs, ours = ([str(folder / f"{who}.{kind}") for kind in ("ark", "scp")] for who in "ab")
    method = _KALDIIO_METHODS[compression]
    kaldiio.save_ark(theirs[0], values, theirs[1], text=text, compression_method=method)
    with writing_ark(Specifier("ark", ours[0], text, ours[1])) as archive:
        for key, value in values.items():
            archive.write(key, encode_value(value, text, compression))
    expected = dict(kaldiio.load_ark(theirs[0])) if compression else values

    def equal(*tables: Values) -> int:
        return sum(all(np.array_equal(t[key], expected[key]) for t in tables) for key in values)

    return (
        equal(dict(read_ark(theirs[0])), {e.key: e.read() for e in read_script(theirs[1])}),
        equal(dict(kaldiio.load_ark(ours[0])), kaldiio.load_scp(ours[1])),
    )


def main(count: int = 500) -> None:
    print(f"equal of {count}, against kaldiio {kaldiio.__version__}")
    for form in FORMS:
        with tempfile.TemporaryDirectory() as folder:
            read, written = compare(form, sample_values(form, count), Path(folder))
        print(f"{form:16} read {read:4}   written {written:4}")


if __name__ == "__main__":
    main()
