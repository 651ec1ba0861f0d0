"""The importer for the Wall Street Journal corpora: WSJ0 (LDC93S6A/B) and WSJ1 (LDC94S13A/B).

DISC/wsj0/doc/indices/.../NAME.ndx       11_1_1:wsj0/si_tr_s/01i/01ic0201.wv1, a line for each file
DISC/wsj0/si_tr_s/01i/01ic0201.wv1       SPHERE audio; the first three letters are the speaker
DISC/.../01ic0200.dot                    words (01ic0201), a line for each utterance of the session
DISC/wsj1/doc/lng_modl/base_lm/NAME.z    ARPA models, packed by Unix's compress

Paul and Baker (1992), "The design for the Wall Street Journal-based CSR corpus".
"""

import logging
import re
from functools import partial
from pathlib import Path

from asrkit.data.forms.listing import BadEntry, Entry, Fault, Listing
from asrkit.data.licensed.discs import Discs, listed_lines, read_labelled
from asrkit.data.listed import ListedCorpus, Made
from asrkit.errors import AsrkitError, require
from asrkit.io.text import unpacked

logger = logging.getLogger(__name__)

_TRAINING_INDEX = "wsj0/doc/indices/train/tr_s_wv1.ndx"
_SI_284_INDEX = "wsj1/doc/indices/si_tr_s.ndx"  # the 200 speakers that it adds
_TEST_INDEXES = {  # each with the vocabulary of 20,000 words, and without spoken punctuation
    "nov92": "wsj0/doc/indices/test/nvp/si_et_20.ndx",
    "dev93": "wsj1/doc/indices/h1_p0.ndx",
    "nov93": "wsj1/doc/indices/wsj1/eval/h1_p0.ndx",
}
_BIGRAMS = ("wsj1/doc/lng_modl/base_lm/bcb20onp.z", "bcb20onp.z")
_UNUSED_SPEAKER = "/si_tr_s/401/"  # in the index, but not in the usual set of 7,138 utterances
_INDEX_LINE = re.compile(r"(\d+)_(\d+)_(\d+):\s*(\S*/(\w{8}))(?:\.wv1)?")
_ARPA_START = re.compile(rb"\\data\\\s+ngram\s+1\s*=\s*\d")
_ADVICE = "Give the folder that holds the discs of WSJ0 and WSJ1, or links to them."
NOISE = "<NOISE>"

_EVENT = re.compile(r"\[[^\[\]]*\]")
# Such as [<door_slam], [door_slam>], [phone_ring/] and [/phone_ring], which take no time.
_DURING_SPEECH = re.compile(r"\[[</].*|.*[>/]\]")
# A backslash makes a character part of the word. Without one, these say how it was spoken:
# <taken back>, *mispronounced*, !stressed, len:gthened, cut off~, or only in pa(rt)-.
_MARK = re.compile(r"\\(.?)|\([\w']*\)|[<>*!:~]")
_PAUSE = "."
# As CMUdict and the language models spell them.
_SPELLINGS = {"%PERCENT": "PERCENT", ".POINT": "POINT", "--DASH": "-DASH"}


def list_wsj(root: Path, is_si_284: bool = False) -> ListedCorpus:
    """SI-84 or SI-284 to train on, the test sets whose discs are there, and the open 20k bigram."""
    discs = Discs(root, _ADVICE)
    indexes = [_TRAINING_INDEX, *[_SI_284_INDEX] * is_si_284]
    sets = {"train": Listing.union([_list_index(discs, discs.needed(x)) for x in indexes])}
    for name, ending in _TEST_INDEXES.items():
        if index := discs.first(ending):
            sets[name] = _list_index(discs, index)
        else:
            logger.warning("%s: there is no %s, so no set %s.", root, ending, name)
    made = {"fillers": Made(lambda path: path.write_text(f"{NOISE} NSN\n", "utf-8"))}
    if bigram := discs.first(*_BIGRAMS):
        made["lm"] = Made(partial(_unpack_lm, bigram), (bigram,))
    return ListedCorpus(sets, made)


def _list_index(discs: Discs, index: Path) -> Listing:
    listing = Listing("the Wall Street Journal corpus", index)
    sessions: dict[str, dict[str, str]] = {}
    for origin, line in listed_lines(index):
        match = _INDEX_LINE.fullmatch(line.lower())
        if match is None:
            cause = f'{origin}: expected DISC:PATH, but found "{line[:80]}". Copy the file again.'
            listing.leave_out(line[:80], BadEntry(Fault.MALFORMED, cause))
            continue
        disc, ending, utterance = "{}-{}.{}".format(*match.groups()), f"{match[4]}.wv1", match[5]
        if _UNUSED_SPEAKER in ending:
            continue
        # The index of Nov'93 names the wrong disc, and a merged tree has no discs.
        audio = discs.first(f"{disc}/{ending}", ending) or discs.root / disc / ending
        speaker, session = utterance[:3], f"{utterance[:6]}00.dot"
        if session not in sessions:
            sessions[session] = _read_session(discs.all(session))
        if (said := sessions[session].get(utterance)) is None:
            cause = f"{origin}: no readable {session} has its words. Add the disc with that file."
            listing.leave_out(utterance, BadEntry(Fault.NO_TEXT, cause), None, speaker)
            continue
        text = " ".join(spoken_words(said))
        listing.entries.append(Entry(utterance, origin, audio, text, speaker))
    listing.settle(needs_text=True)
    return listing


def _read_session(copies: list[Path]) -> dict[str, str]:
    """Where discs differ, the last counts."""
    said: dict[str, str] = {}
    for path in copies:
        try:
            said |= read_labelled(path)
        except AsrkitError as error:
            logger.warning("%s", error)
    return said


def _unpack_lm(source: Path, target: Path) -> None:
    with unpacked(source) as file:
        content = file.read()
    damaged = f"{source}: this is truncated, damaged or not a packed ARPA model. Copy it again."
    if content.startswith(b"\x1f\x9d"):
        try:
            content = _uncompress(content, source)
        except ValueError as error:
            raise AsrkitError(damaged) from error
    start = _ARPA_START.search(content)  # the notes before it may quote the format's headings
    if start is None:
        raise AsrkitError(damaged)
    require(b"\\end\\" in content[start.start() :], damaged)  # compress has no checksum
    target.write_bytes(content[start.start() :])


def _uncompress(content: bytes, source: Path) -> bytes:
    try:
        import ncompress
    except ImportError as error:
        raise AsrkitError(
            f"{source}: unpacking it needs the `ldc` extra. Install it: pip install 'asrkit[ldc]'"
        ) from error
    return ncompress.decompress(content)


def spoken_words(line: str) -> list[str]:
    """The words of a .dot line, in upper case. Spoken punctuation keeps its sign: `,COMMA`."""
    return [word for word in map(_word, line.upper().split()) if word]


def _word(token: str) -> str:
    if _EVENT.fullmatch(token):
        return "" if _DURING_SPEECH.fullmatch(token) else NOISE
    word = _MARK.sub(lambda mark: mark[1] or "", token)
    return "" if word == _PAUSE else _SPELLINGS.get(word, word)
