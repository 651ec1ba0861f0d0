"""The step that imports audio that has no transcripts."""

from dataclasses import replace
from pathlib import Path

from lhotse import CutSet, MonoCut

from asrkit.data.corpus import Corpus, CorpusFiles, load_waveform
from asrkit.data.forms.commands import run_commands
from asrkit.data.forms.detection import list_corpus
from asrkit.data.forms.utterances import open_listing
from asrkit.errors import AsrkitError
from asrkit.kernels.parallel import ordered_map
from asrkit.pipeline.cache import Cache, Workspace
from asrkit.pipeline.digests import digest_of
from asrkit.ranks.world import by_leader
from asrkit.recipe.prepare.corpus import ImportedCorpus, save_corpus
from asrkit.speech.pieces import UTTERANCE_SECONDS, cut_at_pauses

_VERSION = 1
UNTRANSCRIBED = "untranscribed"  # the set's name, which also keeps its ids apart from all others


def import_untranscribed(cache: Cache, path: Path, allow_commands: bool) -> ImportedCorpus:
    """As the set "train". Long recordings are cut at their pauses, and any transcripts ignored."""

    def find() -> ImportedCorpus:
        listing = list_corpus(path.absolute(), needs_text=False)
        run_commands(listing, allow_commands, cache.root.absolute() / "commands")
        listing.warn()
        audio = dict.fromkeys(e.audio for e in listing.entries if isinstance(e.audio, Path))
        contents = cache.digests.of_files(audio)

        def work(workspace: Workspace) -> None:
            found = open_listing(listing)
            cuts = [piece for pieces in ordered_map(_pieces, found.cuts) for piece in pieces]
            references: dict[str, list[str]] = {cut.id: [] for cut in cuts}
            sets = {"train": CutSet.from_cuts(cuts)}, {"train": references}
            save_corpus(Corpus(*sets, {"train": found.skipped}), workspace.folder)

        inputs = {"lists": digest_of(repr(listing)), "contents": contents}
        artifact = cache.step("untranscribed audio", _VERSION, inputs, work)
        return ImportedCorpus(artifact, CorpusFiles(None, None, None, []), contents)

    return by_leader(find)


def _pieces(cut: MonoCut) -> list[MonoCut]:
    spans = [(0.0, cut.duration)]
    if cut.duration > UTTERANCE_SECONDS:
        try:
            samples = load_waveform(cut, cut.sampling_rate)
            spans = (cut_at_pauses(samples, cut.sampling_rate) / cut.sampling_rate).tolist()
        except AsrkitError:
            pass  # computing its features will fail too, and name it
    pieces = []
    for number, (start, end) in enumerate(spans, 1):
        name = f"{UNTRANSCRIBED}/{cut.id}" + (f"-{number:04}" if len(spans) > 1 else "")
        said = replace(cut.supervisions[0], id=name, start=0.0, duration=end - start, text=None)
        place = {"start": cut.start + start, "duration": end - start}
        pieces.append(replace(cut, id=name, supervisions=[said], **place))
    return pieces
