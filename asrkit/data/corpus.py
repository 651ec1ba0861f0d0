"""What every importer yields: Lhotse cuts, reference words and the utterances left out."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from lhotse import CutSet, MonoCut, MultiCut

from asrkit.data.cut_audio import is_plain, load_channels
from asrkit.errors import Skipped, require
from asrkit.io.audio import as_mono, read_audio

NO_SAMPLES = "the audio has no samples. Record or copy it again."


@dataclass
class Corpus:
    """Each field is keyed by set name. A cut is one utterance, with one supervision of its id.

    `references` also holds the utterances that were left out, which score as deletions.
    """

    cuts: dict[str, CutSet]
    references: dict[str, dict[str, list[str]]]
    skipped: dict[str, list[Skipped]]
    skipped_speakers: dict[str, dict[str, str]] = field(default_factory=dict)  # those known

    def speakers(self, name: str) -> dict[str, str]:
        """The speaker of each reference. An utterance whose speaker is unknown is its own."""
        known = {cut.id: cut.supervisions[0].speaker for cut in self.cuts[name]}
        known |= self.skipped_speakers.get(name, {})
        return {utterance: known.get(utterance, utterance) for utterance in self.references[name]}


@dataclass(frozen=True)
class CorpusFiles:
    """The files that come with a corpus. `sources` are all those that its import depends on."""

    lexicon: Path | None
    fillers: Path | None
    lm: Path | None
    sources: list[Path]
    rescore_lm: Path | None = None
    attributes: tuple[Path, ...] = ()  # of its speakers, such as spk2age


def load_waveform(cut: MonoCut | MultiCut, sample_rate: int) -> np.ndarray:
    """Mono float32 samples in [-1, 1]: the channel that the cut names, or the mix of several."""
    require(cut.has_recording, f"{cut.id}: it has no recording. Give a corpus with its audio.")
    if not is_plain(cut.recording):
        return as_mono(load_channels(cut).T, cut.sampling_rate, sample_rate, cut.id)
    path, stored = Path(cut.recording.sources[0].source), cut.recording.sources[0].channels
    wanted = cut.channel if isinstance(cut.channel, list) else [cut.channel]
    require(
        wanted and set(wanted) <= set(stored),
        f"{cut.id}: {path} has no channel {cut.channel}. Correct the manifest.",
    )
    channels = None if wanted == stored else [stored.index(channel) for channel in wanted]
    return read_audio(path, sample_rate, channel=channels, offset=cut.start, duration=cut.duration)


def hold_out_speakers(corpus: Corpus, count: int, fold: int) -> Corpus:
    """A copy in which `count` training speakers form a set "dev". Folds, from 0, share none.

    Where the corpus has a "dev" of its own, the new set is "held_out". Utterances that were left
    out stay listed under "train".
    """
    said = [cut.supervisions[0] for cut in corpus.cuts["train"]]
    speakers = _fold_speakers({each.speaker for each in said}, count, fold)
    return set_aside(corpus, {each.id for each in said if each.speaker in speakers})


def set_aside(corpus: Corpus, utterances: set[str], name: str | None = None) -> Corpus:
    """A copy in which these training utterances are a new set: by default "dev", or "held_out"."""
    new = name or ("held_out" if "dev" in corpus.cuts else "dev")
    require(new not in corpus.cuts, f'The corpus already has a set "{new}". Hold out no speakers.')
    cuts = list(corpus.cuts["train"])
    dev = {cut.id: cut for cut in cuts if cut.id in utterances}
    references = corpus.references["train"]
    return replace(
        corpus,
        cuts={
            **corpus.cuts,
            "train": CutSet.from_cuts(cut for cut in cuts if cut.id not in dev),
            new: CutSet.from_cuts(dev.values()),
        },
        references={
            **corpus.references,
            "train": {each: words for each, words in references.items() if each not in dev},
            new: {each: references[each] for each in dev},
        },
        skipped={**corpus.skipped, new: []},
    )


def _fold_speakers(speakers: set[str], count: int, fold: int) -> set[str]:
    total = len(speakers)
    require(
        0 < count < total,
        f"Cannot hold out {count} of {total} training speakers. "
        "Hold out at least one, and leave at least one to train on.",
    )
    require(
        0 <= fold < total // count,
        f"There is no fold {fold}: {total} training speakers in runs of {count} make folds 0 to "
        f"{total // count - 1}. Choose one of those, or hold out fewer speakers.",
    )
    ordered = sorted(speakers, key=lambda speaker: hashlib.sha256(speaker.encode()).digest())
    return set(ordered[fold * count : (fold + 1) * count])
