"""The peers' own process, and their libraries within it.

Importing kaldi-hmm-gmm after kaldifst 1.8, which asrkit uses, deadlocks. So no module here imports
a peer at its top, and `libraries` is called only in a process that was spawned for them.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

# Releases for this process alone; see benchmarks/requirements.txt.
_PINNED = Path(sys.prefix, "peers")

NO_DECODERS = (
    "kaldi-hmm-gmm's decoders do not accept graphs from this release of kaldifst. Run: "
    f"pip install --no-deps --target {_PINNED} -r benchmarks/requirements.txt"
)


class Libraries(NamedTuple):
    hmm_gmm: Any
    decoder: Any
    fbank: Any
    fst: Any


def peer_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@cache
def libraries() -> Libraries:
    if "kaldifst" in sys.modules:
        raise RuntimeError("kaldifst is already imported: submit this call to a peer_process()")
    sys.path.insert(0, str(_PINNED))
    import kaldi_hmm_gmm

    # isort: split
    import kaldi_decoder
    import kaldi_native_fbank
    import kaldifst

    return Libraries(kaldi_hmm_gmm, kaldi_decoder, kaldi_native_fbank, kaldifst)


def versions() -> str:
    return ", ".join(
        f"{library.__name__.replace('_', '-')} {library.__version__}" for library in libraries()
    )


def has_decoders() -> bool:
    """Whether kaldi-hmm-gmm and kaldifst were built on the same OpenFst types."""
    hmm_gmm, fst = libraries().hmm_gmm, libraries().fst
    try:
        hmm_gmm.FasterDecoder(fst.StdVectorFst(), hmm_gmm.FasterDecoderOptions())
    except TypeError:
        return False
    return True
