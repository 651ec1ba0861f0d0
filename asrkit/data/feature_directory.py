"""A Kaldi data directory whose utterances are features, so that no audio need be at hand."""

from pathlib import Path
from typing import NamedTuple

from lhotse import CutSet, MonoCut, SupervisionSegment

from asrkit.data.corpus import Corpus
from asrkit.data.forms.kaldi import KeyedLines, kaldi_file, speaker_lines
from asrkit.data.forms.listing import BadEntry, as_name
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.io.ark_tables import Table, own_features
from asrkit.io.text import read_lines

LISTS = ("text", "utt2spk", "spk2utt")


class Labels(NamedTuple):
    """By utterance. `texts` and `speakers` also have those that were left out, where known."""

    ids: list[str]
    texts: dict[str, str]
    speakers: dict[str, str]
    skipped: list[Skipped]


def stated_frame_seconds(folder: Path) -> float | None:
    """From the file `frame_shift`, which Kaldi's scripts leave."""
    if (path := kaldi_file(folder, "frame_shift")) is None:
        return None
    try:
        [(_, line)] = read_lines(path)
        return float(line)
    except ValueError:
        raise AsrkitError(f"{path}: expected one number of seconds. Write one, as 0.01.") from None


def read_labels(folder: Path, needs_text: bool) -> Labels:
    """An utterance is its own speaker if the directory names none at all."""
    texts, speakers = KeyedLines(folder, "text"), speaker_lines(folder)
    require(
        texts.lines or not needs_text,
        f"{texts.path}: it is missing or empty. Give each utterance a line: id word word ...",
    )
    tables = [each for each in (texts, speakers) if each.lines and (needs_text or each is speakers)]
    origins = {key: table.origin(key) for table in reversed(tables) for key in table.lines}
    labels = Labels([], {key: texts.first(key) or "" for key in texts.lines}, {}, [])
    for name, origin in sorted(origins.items()):
        labels.speakers[name] = as_name(speakers.first(name) or name)
        try:
            for table in tables:
                table.only(name, origin)
            labels.ids.append(name)
        except BadEntry as error:
            labels.skipped.append(Skipped(name, str(error)))
    return labels


def import_feature_directory(
    folder: Path, table: Table, frame_seconds: float, labels: Labels | None = None
) -> Corpus:
    """The cuts have no recordings, and last as long as their frames."""
    ids, texts, speakers, skipped = labels or read_labels(folder, needs_text=True)
    frames: dict[str, int | Skipped] = {}
    for found in table.read():
        frames[found[0]] = found if isinstance(found, Skipped) else len(found.value)
    cuts = []
    for name in ids:
        none = f'{table.specifier}: it has no frames of "{name}". Add them, or correct the id.'
        if isinstance(count := frames.get(name) or Skipped(name, none), Skipped):
            skipped.append(count)
            continue
        seconds, text = round(count * frame_seconds, 6), " ".join(texts[name].split())
        said = SupervisionSegment(name, name, 0.0, seconds, 0, text, speaker=speakers[name])
        cuts.append(MonoCut(name, 0.0, seconds, 0, [said]))
    if table == own_features(folder, table.allow_commands):  # another may cover several corpora
        skipped += [
            Skipped(name, f'{table.specifier}: "{name}" is not in text. Add it, or remove it here.')
            for name in frames
            if name not in speakers
        ]
    references = {name: text.split() for name, text in texts.items()}
    return Corpus(
        {"train": CutSet.from_cuts(cuts)},
        {"train": references},
        {"train": skipped},
        {"train": speakers},
    )
