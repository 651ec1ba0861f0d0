"""The utterances of a folder or a manifest, as recordings to transcribe."""

from collections.abc import Iterator
from pathlib import Path

from asrkit.data.forms import read_listing
from asrkit.data.forms.folder import FOLDER_FORM
from asrkit.data.forms.listing import Fault
from asrkit.data.forms.paths import id_place
from asrkit.data.forms.utterances import open_listing
from asrkit.errors import AsrkitError
from asrkit.speech.corpus import cut_source
from asrkit.speech.sources import Source, open_source


def corpus_recordings(
    path: Path, allow_commands: bool
) -> Iterator[tuple[str, str, Source | AsrkitError, Path | None]]:
    """Each one's id, place, audio and file, in the corpus's order. Unreadable ones come last."""
    # Only the listing tells a stated speaker from a default one.
    listing = read_listing(path, needs_text=False, allow_commands=allow_commands)
    utterances = open_listing(listing)
    cuts = {cut.id: cut for cut in utterances.cuts}
    empty = {name for fault, name, _ in utterances.problems if fault is Fault.EMPTY_AUDIO}
    for entry in listing.entries:
        audio = entry.audio if isinstance(entry.audio, Path) else None
        if entry.id in cuts:
            # A subfolder may as well be a day's recordings, and a recording a conversation.
            is_guess = entry.speaker is None or listing.form == FOLDER_FORM
            source = cut_source(cuts[entry.id], entry.origin)._replace(
                speaker=entry.speaker or entry.recording, is_guess=is_guess
            )
            yield entry.id, utterances.places[entry.id], source, audio
        elif entry.id in empty and audio:
            yield entry.id, entry.place or id_place(entry.id), open_source(audio), audio
    for fault, name, reason in utterances.problems:
        if fault is not Fault.EMPTY_AUDIO:
            yield name, id_place(name), AsrkitError(reason), None
