"""What `benchmarks.fuzz` runs: each reader, what must hold of its result, and files to start from.

A result also goes to the code that uses it next, since kernels trust their input.
"""

import gzip
import struct
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.graph.grammar import grammar_graph
from asrkit.graph.openfst import MAGIC
from asrkit.io.ark import read_ark
from asrkit.io.ark_values import encode_value
from asrkit.io.htk import HtkFile, encode_htk, parse_kind, read_htk
from asrkit.kaldi.fst import read_fst
from asrkit.kaldi.symbols import Symbols
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lattice.archive import pack_lattice, unpack_lattice
from asrkit.lattice.slf.reading import read_slf
from asrkit.lattice.slf.writing import format_slf
from asrkit.lm.arpa import read_arpa
from asrkit.lm.lookup import lm_table


class Target(NamedTuple):
    check: Callable[[Path], None]
    modules: str  # whose coverage guides the fuzzer
    seeds: list[bytes]
    tokens: list[bytes]  # for the fuzzer to insert


_NUMBERS = b"0 1 2 -1 0.5 1e-4 1e4 1.0000001 1e-320 1e19 -9e29 9e29"
_NUMBERS += b" 1e39 1e999 nan inf -inf 2147483648 99999999999999999999"
_TEXT = [*_NUMBERS.split(), *(each.encode() for each in "\n\r\t\u00a0\ufeff\u0301\u2028é²٣\x1a")]
_COUNTS = [struct.pack(order + "i", n) for order in "<>" for n in (0, 1, -1, 2**31 - 1, -(2**31))]
_MATRIX = np.random.default_rng(0).normal(size=(9, 3)).astype(np.float32)

_ARPA = r"""A header in prose.
\data\
ngram 1=5
ngram 2=3
ngram 3=1

\1-grams:
-99 <s> -0.5
-0.5 </s>
-0.25 a -0.125
-1 É
-inf <UNK> 0

\2-grams:
-0.75 <s> a -1e-1
-2 a É
-1 É </s>

\3-grams:
-0.1 <s> a É
\end\
"""
_UNIGRAMS = "\\data\\\nngram 1=2\nngram 2=0\n\\1-grams:\n-1 a\n-1 </s>\n\\end\\\n"
_LEXICONS = (
    ";;; CMUdict\nA  AH0\nA(2)  EY1 # the letter\n<s> SIL\n# a remark\n#HASH HH AE1 SH\n",
    "città 1.0 t͡ʃ i t a\neux 0,5 2\nb 1 9 f\n",
    "a\t0.99\t0.2\t1\t1.3\tx\n<unk>\t1e-2\tspn\n# 1.0 x\n",
    'word,probability,phones\n"a,b",0.5,"x y"\nc,1.0,z\nd e,,z\nf,.5,x\n,,\n',
    "a;0,5;x y\nb;1;y\n",
)
_SLF_ON_LINKS = """VERSION=1.0
UTTERANCE=data/u.mfc
lmscale=2 wdpenalty=-1 prscale=1
N=3 L=3
I=0 t=0.00
I=1 t=0.20
I=2 t=0.50
J=0 S=0 E=1 W='em a=-4 l=-1 r=-1
J=1 S=0 E=1 W=città v=2 a=-6 l=-2
J=2 S=1 E=2 W=<noise> a=-8 n=-3
"""
_SLF_ON_NODES = r"""base=10 acscale=2 tscale=0.01
start=9 end=0
NODES=4 LINKS=3
J=0 START=1 END=0 acoustic=4 language=1
J=1 START=9 END=1 # a comment
J=2 START=9 END=7
I=0 time=50 WORD="go on" var=2
I=1 time=20 WORD='citt\303\240'
I=7 WORD=\'em
I=9 time=0 WORD=!NULL
"""


def _saved(*texts: str) -> list[bytes]:
    first = texts[0].replace("\n", "\r\n")
    others = first.encode("utf-16"), gzip.compress(first.encode("cp1252"), mtime=0)
    return [*(text.encode() for text in texts), *others]


def _check_arpa(path: Path) -> None:
    lm = read_arpa(path)
    for order, (words, probabilities, backoffs) in enumerate(lm.ngrams, 1):
        assert words.shape == (len(probabilities), order) and (words < len(lm.vocabulary)).all()
        assert (probabilities < np.inf).all() and (backoffs < np.inf).all()
    lexicon = Lexicon(Pronunciation(word, ("x",)) for word in ("a", "b", "é"))
    assert np.isfinite(lm_table(lm, lexicon).scores).all()
    assert np.isfinite(grammar_graph(lm, lexicon)[0].scores).all()


def _check_lexicon(path: Path) -> None:
    entries = read_dictionary(path)
    lexicon = Lexicon(entries)
    for word, phones, probability in entries:
        assert " ".join([word, *phones]).encode().decode().split() == [word, *phones]
        assert 0 < probability <= 1 and lexicon.words[(lexicon.find(word) or 0) - 1] == word


def _check_slf(path: Path) -> None:
    header, utterance, lattice = read_slf(path)
    assert (lattice.sources < lattice.destinations).all() and (lattice.word_frames >= 0).all()
    scores = lattice.acoustic_scores, lattice.lexical_scores, lattice.lm_scores
    assert np.isfinite(scores).all() and np.isfinite(header.weighting).all()
    format_slf(header, utterance, lattice).encode()
    unpack_lattice(header, pack_lattice(header, lattice))


def _check_ark(path: Path) -> None:
    for key, value in read_ark(path):
        assert key.split() == [key] and value.ndim in (1, 2)
        encode_value(value)


def _arks() -> list[bytes]:
    values = _MATRIX[:2], _MATRIX[0], _MATRIX[:2].astype(np.float64), np.arange(3), _MATRIX[:0]
    encoded = [encode_value(value, text) for value in values for text in (False, True)]
    encoded += [encode_value(_MATRIX, compression=form) for form in ("CM", "CM2", "CM3")]
    arks = [b"one " + value + "twö ".encode() + value for value in encoded]
    return [*arks, gzip.compress(arks[0], mtime=0), arks[1].decode().encode("utf-16")]


def _check_htk(path: Path) -> None:
    features, frame_seconds, _ = read_htk(path)
    assert features.ndim == 2 and features.dtype == np.float32 and frame_seconds > 0


def _htk_files() -> list[bytes]:
    kinds = map(parse_kind, ("MFCC_E_D", "USER_C", "PLP_C_K", "FBANK_K", "IREFC"))
    files = [encode_htk(HtkFile(np.tanh(_MATRIX[:2]), 0.01, kind)) for kind in kinds]
    little_endian = struct.pack("<iihH", 9, 100_000, 12, parse_kind("USER")) + _MATRIX.tobytes()
    return [*files, little_endian, gzip.compress(files[0], mtime=0)]


def _check_fst(path: Path) -> None:
    symbols = Symbols(Path("words.txt"), {0: "<eps>", 1: "a", 2: "b"})
    graph = read_fst(path, symbols, symbols)
    assert np.isfinite(graph.scores).all() and graph.destinations.max() == graph.num_states - 1


def _fsts() -> list[bytes]:
    def header(kind: bytes, flags: int) -> bytes:
        names = b"".join(struct.pack("<i", len(name)) + name for name in (kind, b"standard"))
        return struct.pack("<i", MAGIC) + names + struct.pack("<iiQqqq", 2, flags, 1, 0, 2, 2)

    arcs = struct.pack("<iifiiifi", 1, 1, 0.5, 1, 0, 2, 0.25, 0)
    symbols = struct.pack("<ii1sqqi1sq", 2125658996, 1, b"w", 2, 1, 1, b"a", 1)
    vector = struct.pack("<fq", np.inf, 2) + arcs + struct.pack("<fq", 0, 0)
    const = struct.pack("<f4If4I", np.inf, 0, 2, 1, 0, 0, 2, 0, 0, 0) + arcs
    return [
        header(b"vector", 0) + vector,
        header(b"vector", 1) + symbols + vector,
        header(b"const", 0) + const,
        b"0 1 a b 0.5\n1 0 <eps> a\n1 2\n",
        b"3 7 1\n7 7 2 0.5\n7\n",
    ]


TARGETS = {
    "arpa": Target(
        _check_arpa,
        "io.text lm.arpa lm.fields lm.vocabulary lm.trie",
        _saved(_ARPA, _UNIGRAMS),
        [*_TEXT, *rb"\data\ \end\ \2-grams: \4-grams: <s> </s> <unk> -99".split(), b"ngram 4=0\n"],
    ),
    "lexicon": Target(
        _check_lexicon,
        "io.text lang.dictionary lang.dictionary_tables lang.lexicon",
        _saved(*_LEXICONS),
        [*_TEXT, *b'(2) ;;; , ; " # #0 <s> <eps> 1.0 0,5 .5 1e-400 1e+999'.split()],
    ),
    "slf": Target(
        _check_slf,
        "io.text lattice.slf lattice.slf_lines",
        _saved(_SLF_ON_LINKS, _SLF_ON_NODES, "# Generated by PocketSphinx\n" + _SLF_ON_LINKS),
        [
            *_TEXT,
            *rb"base=0 base=1e-300 lmscale= U= I= J= S= E= W= t= v= \000 \377 ' !NULL".split(),
        ],
    ),
    "ark": Target(
        _check_ark,
        "io.text io.ark io.ark_streams io.ark_values",
        _arks(),
        [*_TEXT, *_COUNTS, b"\0B", b"\4", b"[", b"]", b"FM ", b"DV ", b"CM ", b"CM2 ", b"CM3 "],
    ),
    "htk": Target(_check_htk, "io.htk io.ark_streams", _htk_files(), _COUNTS),
    "fst": Target(
        _check_fst, "kaldi.fst kaldi.fst_text kaldi.files", _fsts(), [*_TEXT, *_COUNTS, b"log"]
    ),
}
