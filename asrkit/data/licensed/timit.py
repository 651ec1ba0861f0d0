"""The importer for TIMIT (LDC93S1), whose transcripts are phones.

TRAIN/DR1/FCJF0/SI1027.WAV    SPHERE audio, under a dialect region and a speaker
TRAIN/DR1/FCJF0/SI1027.PHN    first sample, last sample and phone, a line for each phone
TEST/...                      the same, for other speakers

The 48 phones are those of Lee and Hon (1989), "Speaker-independent phone recognition using hidden
Markov models". That table and the lists of speakers come from Lhotse. Its `prepare_timit` is not
used: it finds only data/TRAIN in upper case, which is not the LDC's layout, keeps the SA sentences,
and stops at one damaged file.
"""

import logging
import re
from collections import defaultdict
from pathlib import Path

from lhotse.recipes.timit import get_phonemes, get_speakers

from asrkit.data.forms.listing import BadEntry, Entry, Fault, Listing
from asrkit.data.licensed.discs import Discs
from asrkit.data.listed import ListedCorpus, Made
from asrkit.errors import AsrkitError, require
from asrkit.io.text import read_lines

logger = logging.getLogger(__name__)

_PHONES: dict[str, str] = get_phonemes(48)  # the glottal stop gives ""
_SENTENCE = r"s[ix]\d+\.(wav|phn)"  # everyone reads SA1 and SA2, so they would bias
_PLACE = re.compile(r"(.*/)(train|test)/dr[1-8]/[^/]+/[^/]+", re.IGNORECASE)
_LABEL = re.compile(r"\d+\s+\d+\s+(\S+)")
_ADVICE = "Give the folder that holds TIMIT's TRAIN and TEST."


def list_timit(root: Path) -> ListedCorpus:
    """The sets train, dev (50 speakers of TEST) and test (its core of 24), and their lexicon."""
    parts = defaultdict(list)  # by the folder that holds TRAIN and TEST, and which of the two
    for path in Discs(root, _ADVICE).named(_SENTENCE):
        if match := _PLACE.fullmatch(path.absolute().as_posix()):
            parts[Path(match[1]), match[2].lower()].append(path)
    tops = [top for top, part in parts if part == "train"]
    require(tops, f"{root}: not TIMIT's layout, as there is no TRAIN/DR1. {_ADVICE}")
    top = min(tops, key=lambda path: len(path.parts))
    sets = {"train": _list_files(top, parts[top, "train"])}
    for name, speakers in zip(("dev", "test"), get_speakers(), strict=True):
        if paths := [path for path in parts[top, "test"] if path.parent.name.lower() in speakers]:
            sets[name] = _list_files(top, paths)
        else:
            logger.warning('%s: TEST has no speaker of the set "%s". Copy it again.', top, name)
    return ListedCorpus(sets, {"lexicon": Made(_write_lexicon)})


def _list_files(top: Path, paths: list[Path]) -> Listing:
    listing, spelled = Listing("TIMIT", top), {p.with_name(p.name.lower()): p for p in paths}
    for stem in dict.fromkeys(path.with_suffix("") for path in spelled):
        audio, labels = (spelled.get(p, p) for p in map(stem.with_suffix, (".wav", ".phn")))
        speaker = stem.parent.name.lower()
        utterance = f"{speaker}_{stem.name}"
        try:
            phones = " ".join(read_phones(labels))
            listing.entries.append(Entry(utterance, str(labels), audio, phones, speaker))
        except AsrkitError as error:
            listing.leave_out(utterance, BadEntry(Fault.MALFORMED, str(error)), None, speaker)
    listing.settle(needs_text=True)
    return listing


def read_phones(path: Path) -> list[str]:
    """Those of a .PHN file, mapped from 61 to 48."""
    phones = []
    for number, line in read_lines(path):
        label = _LABEL.fullmatch(line.lower())
        if label is None or label[1] not in _PHONES:
            raise AsrkitError(
                f"{path}, line {number}: expected two sample numbers and one of TIMIT's phones, "
                f'but found "{line[:80]}". Copy the file again.'
            )
        phones.append(_PHONES[label[1]])
    require(phones, f"{path}: it has no phones. Copy the file again.")
    return [phone for phone in phones if phone]


def _write_lexicon(path: Path) -> None:
    phones = sorted(set(filter(None, _PHONES.values())))
    path.write_text("".join(f"{phone} {phone}\n" for phone in phones), "utf-8")
