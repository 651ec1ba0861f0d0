"""A corpus whose lists are read, and whose audio is not opened yet."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from asrkit.data.corpus import Corpus
from asrkit.data.forms.listing import Listing
from asrkit.data.forms.utterances import open_listing
from asrkit.data.held_out import hold_out_share


class Made(NamedTuple):
    """A lexicon or language model that a corpus implies, or has in a format of its own."""

    write: Callable[[Path], object]  # as a dictionary or an ARPA file, at this path
    sources: tuple[Path, ...] = ()


@dataclass
class ListedCorpus:
    sets: dict[str, Listing]
    made: dict[str, Made] = field(default_factory=dict)  # by the key "lexicon", "fillers" or "lm"
    test_share: float = 0.0  # of the set "train", which becomes the set "test"

    @property
    def sources(self) -> list[Path]:
        """The files whose contents matter, besides the lists."""
        entries = (entry for listing in self.sets.values() for entry in listing.entries)
        audio = [path for entry in entries for path in entry.files]
        return list(dict.fromkeys(audio + [p for made in self.made.values() for p in made.sources]))

    @property
    def attributes(self) -> tuple[Path, ...]:
        """The files that say something of each speaker, as Kaldi's spk2gender does."""
        found = (path for each in self.sets.values() for path in sorted(each.path.glob("spk2*")))
        return tuple(x for x in found if x.name.isalnum() and x.name != "spk2utt" and x.is_file())

    def open(self) -> Corpus:
        """Its audio must have been fetched."""
        corpus = Corpus({}, {}, {})
        for name, listing in self.sets.items():
            found = open_listing(listing)
            corpus.cuts[name], corpus.references[name] = found.cuts, found.references
            corpus.skipped[name] = found.skipped
            corpus.skipped_speakers[name] = found.skipped_speakers
        return hold_out_share(corpus, self.test_share, "test") if self.test_share else corpus
