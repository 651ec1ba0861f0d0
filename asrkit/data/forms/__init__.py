"""Reading a user's corpus in whichever form it has.

A form's reader makes a `Listing` from the corpus's lists alone. `open_listing` then reads the
header of each recording, once, and makes the cuts.
"""

from pathlib import Path

from asrkit.data.forms.commands import run_commands
from asrkit.data.forms.described import fetch_described
from asrkit.data.forms.detection import list_corpus
from asrkit.data.forms.listing import Listing
from asrkit.data.forms.utterances import Utterances, open_listing

__all__ = ["Utterances", "fetch_audio", "read_listing", "read_utterances"]


def read_utterances(
    path: Path | str,
    *,
    needs_text: bool = True,
    allow_commands: bool = False,
    joins_cues: bool = False,
) -> Utterances:
    """From an audio file, a folder, a table, a Kaldi directory, Lhotse manifests or Bliss XML.

    Bad utterances go to `skipped`, which may leave no cuts. Without `needs_text`, audio that has no
    transcript is kept, and its supervision's text is None. With `joins_cues`, a file of
    subtitles is one utterance.
    """
    return open_listing(read_listing(Path(path), needs_text, allow_commands, joins_cues))


def read_listing(
    path: Path, needs_text: bool, allow_commands: bool, joins_cues: bool = False
) -> Listing:
    """The corpus's entries, with their commands run and the warnings given."""
    listing = list_corpus(path, needs_text, joins_cues)
    fetch_audio(listing, allow_commands)
    listing.warn()
    return listing


def fetch_audio(listing: Listing, allow_commands: bool, folder: Path | None = None) -> None:
    """Make local files of all the audio that is not, in `folder` or else in the user's cache."""
    run_commands(listing, allow_commands, folder)
    fetch_described(listing, allow_commands, folder)
