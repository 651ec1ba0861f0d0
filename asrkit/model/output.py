"""Writing a model to `--out` without losing an acoustic model that is there."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from asrkit.errors import require
from asrkit.io.outputs import Outputs, Source
from asrkit.model.folder import PARAMETERS, PARAMETERS_FILE
from asrkit.pipeline.new_folder import RUN, check_is_ours, replace_files
from asrkit.pipeline.publishing import files_in


def check_model_output(out: Path, model: Path, source: Source) -> Source:
    """Refuse `out` unless it is free, is from `source`, or has the acoustic model of `model`.

    Returns the source to write it with. A model that only gets another graph keeps its own.
    """
    known = Outputs(out).latest(PARAMETERS_FILE)[1]
    there, given = out / PARAMETERS_FILE, model / PARAMETERS_FILE
    if there.exists() and given.exists():
        require(
            set(source) & set(known or ()) or _have_same_arrays(there, given),
            f"{out}: this holds another acoustic model, so asrkit will not replace it. "
            "Choose another --out, or move it.",
        )
        source = known or [*source, RUN]
    check_is_ours(out, source)
    return source


def _have_same_arrays(first: Path, second: Path) -> bool:
    ours, theirs = (PARAMETERS.read_arrays(path)[0] for path in (first, second))
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[k], theirs[k]) for k in ours)


@contextmanager
def writing_model(out: Path, source: Source) -> Iterator[Path]:
    """A folder to fill with a model, whose files replace those of `out` only if all goes well."""
    with TemporaryDirectory() as scratch:
        yield (folder := Path(scratch))
        replace_files(out, files_in(folder), check_model_output(out, folder, source))
