"""An acoustic model of the Montreal Forced Aligner, from its zip file and its dictionary.

It is a GMM system of Kaldi's, whose settings are in one file and whose phones follow from a list.
"""

import logging
import shutil
import zipfile
import zlib
from itertools import product
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from asrkit.errors import AsrkitError, require, some_of
from asrkit.io.stored import Fields, parsing
from asrkit.io.text import unreadable
from asrkit.kaldi.acoustic import read_acoustic_file
from asrkit.kaldi.lang import Lang
from asrkit.kaldi.phones import split_mark
from asrkit.kaldi.symbols import read_symbols
from asrkit.kaldi.system import import_system
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import POSITIONS
from asrkit.model.model import Model

logger = logging.getLogger(__name__)

_MEMBERS = {name: name for name in ("final.mdl", "final.alimdl", "tree", "phones.txt")}
_MEMBERS |= {"lda.mat": "final.mat", "meta.json": "meta", "meta.yaml": "meta"}
_MOST_BYTES = 1 << 31
# Each of the aligner's settings, as Kaldi's option and with the aligner's default.
_OPTIONS = {
    "sample_frequency": ("sample-frequency", 16000),
    "frame_shift": ("frame-shift", 10),
    "frame_length": ("frame-length", 25),
    "dither": ("dither", 0.0001),
    "preemphasis_coefficient": ("preemphasis-coefficient", 0.97),
    "snip_edges": ("snip-edges", True),
    "num_mel_bins": ("num-mel-bins", 23),
    "low_frequency": ("low-freq", 20),
    "high_frequency": ("high-freq", 7800),
    "num_coefficients": ("num-ceps", 13),
    "use_energy": ("use-energy", False),
    "cepstral_lifter": ("cepstral-lifter", 22),
}
_LACKING = {"pitch": "pitch", "use_pitch": "pitch", "use_voicing": "Kaldi's voicing feature"}
_ADVICE = "Give the zip file of one of the Montreal Forced Aligner's acoustic models."


def import_mfa(archive: Path, dictionary: Path) -> Model:
    """Without a graph."""
    with TemporaryDirectory() as scratch:
        _unpack(archive, folder := Path(scratch))
        try:
            return _import(folder, dictionary)
        except AsrkitError as error:
            raise AsrkitError(str(error).replace(scratch, str(archive))) from error


def _unpack(archive: Path, folder: Path) -> None:
    try:
        with zipfile.ZipFile(archive) as file:
            for member in file.infolist():
                if name := _MEMBERS.get(PurePosixPath(member.filename).name):
                    require(
                        member.file_size < _MOST_BYTES, f"{archive}: {name} is too large. {_ADVICE}"
                    )
                    with file.open(member) as source, (folder / name).open("wb") as target:
                        shutil.copyfileobj(source, target)
    except OSError as error:
        raise unreadable(archive, error) from error
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise AsrkitError(f"{archive}: this is not a whole zip file. Download it again.") from error
    for name in "final.mdl", "tree", "meta":
        require((folder / name).exists(), f"{archive}: it has no {name}. {_ADVICE}")


def _import(folder: Path, dictionary: Path) -> Model:
    with parsing(folder / "meta"):
        try:
            meta = yaml.safe_load((folder / "meta").read_bytes())  # which takes JSON too
        except yaml.YAMLError as error:
            raise ValueError("it is neither JSON nor plain YAML") from error
        _write_options(folder, meta["features"] if isinstance(meta["features"], dict) else {})
        pause, noise = meta.get("optional_silence_phone", "sil"), meta.get("oov_phone", "spn")
        _write_phones(folder, meta, {pause, noise})
        chance = min(max(float(meta.get("silence_probability") or 0.5), 0.01), 0.99)
    symbols = read_symbols(folder / "phones.txt")
    names = [x for symbol in symbols.names.values() for x in (symbol, split_mark(symbol)[0])]
    silences = tuple(dict.fromkeys(each for each in (pause, noise, "sp") if each in names))
    lexicon = _read_lexicon(dictionary, set(names))
    lang = Lang(dictionary, lexicon, silences, chance, None, None, symbols)
    return import_system(folder, lang, folder / "mfcc.conf")


def _read_lexicon(path: Path, phones: set[str]) -> Lexicon:
    """A published dictionary may have a few phones that its model was not trained on."""
    entries = [entry for entry in read_dictionary(path) if entry.word != "<eps>"]
    kept = [entry for entry in entries if phones.issuperset(entry.phones)]
    lacking = some_of(sorted({phone for entry in entries for phone in entry.phones} - phones))
    require(
        2 * len(kept) > len(entries),
        f"{path}: most of its words have phones that the model lacks, such as {lacking}. "
        "Give the dictionary that goes with the model.",
    )
    if lost := len(entries) - len(kept):
        logger.warning("%s: %d entries are left out, as the model lacks %s.", path, lost, lacking)
    return Lexicon(kept)


def _write_options(folder: Path, features: dict[str, Any]) -> None:
    for key, name in _LACKING.items():
        require(
            not features.get(key),
            f"{folder}: this model uses {name}, which asrkit lacks. Take a version of it without, "
            "or train one with: asrkit train CORPUS --lexicon DICTIONARY",
        )
    given = {key: value for key, value in features.items() if value is not None}
    lines = (
        f"--{name}={str(given.get(key, usual)).lower()}\n"
        for key, (name, usual) in _OPTIONS.items()
    )
    (folder / "mfcc.conf").write_text("".join(lines), "utf-8")
    sides = (f"--{x}-context={given.get(f'splice_{x}_context', 3)}" for x in ("left", "right"))
    (folder / "splice_opts").write_text(" ".join(sides), "utf-8")
    if not given.get("uses_cmvn", True):
        (folder / "cmvn_opts").write_text("--norm-means=false", "utf-8")


def _write_phones(folder: Path, meta: Fields, silences: set[str]) -> None:
    """Older models have no table. Their count of phones shows how theirs was made."""
    if (path := folder / "phones.txt").exists():
        return
    count, speech = (
        len(read_acoustic_file(folder / "final.mdl").topologies),
        sorted(map(str, meta["phones"])),
    )
    for own, is_marked in product((silences, {*silences, "sp"}), (False, True)):
        marks = [f"_{each}" for each in POSITIONS[1:]] * is_marked
        symbols = [name + mark for name in sorted(own) for mark in ("", *marks)]
        symbols += [name + mark for name in speech for mark in marks or [""]]
        if len(symbols) == count:
            lines = (f"{name} {number}\n" for number, name in enumerate(["<eps>", *symbols]))
            path.write_text("".join(lines), "utf-8")
            return
    raise AsrkitError(
        f"{folder}: its list of phones does not fit its final.mdl. Download it again."
    )
