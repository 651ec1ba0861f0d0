"""The step that turns a set's words into phones, by aligning them with its audio.

The audio decides between a word's pronunciations, and where the pauses are (Cosi et al., 2015).
"""

import logging
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path

from asrkit.errors import Skipped, some_of
from asrkit.hmm.alignment import phone_segments
from asrkit.model.folder import load_model
from asrkit.model.model import Model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, is_leader, leader_sum, world
from asrkit.recognizer.alignment.forced import force_align
from asrkit.recognizer.alignment.tokens import Pronouncer, Token, count_phones
from asrkit.scoring.transcripts import read_tokens, write_transcripts
from asrkit.search.backends import choose_backend, find_engine
from asrkit.search.config import SearchConfig
from asrkit.speech.skipped import SKIPPED_FILE, save_skipped
from asrkit.speech.store import FeatureStore
from asrkit.training.plausibility import find_implausibility
from asrkit.training.stages import UNALIGNED

logger = logging.getLogger(__name__)

_VERSION = 1
PHONES_FILE = "phones.txt"

_Found = tuple[str, list[str]] | Skipped


def align_phones(
    cache: Cache, name: str, folder: Path, features: Artifact, words: Path, search: SearchConfig
) -> Artifact:
    """Leaves phones for every line of `words`, by the model in `folder`.

    An utterance that is not aligned gets its likeliest pronunciations, to be counted as deleted.
    """
    device = world().device

    def work(workspace: Workspace) -> None:
        model, store = load_model(folder, device), FeatureStore(features.folder)
        tokens = by_leader(lambda: _pronounce(workspace.name, model, words))
        batches = store.batches(device)
        count = sum(batch.stop - batch.start for batch in batches)
        own = _align(model, search, store, batches, tokens)
        found = leader_sum(list(track(own, workspace.name, count)))
        if is_leader():
            phones = {utterance: _likeliest(each) for utterance, each in tokens.items()}
            phones |= dict(each for each in found if not isinstance(each, Skipped))
            write_transcripts(workspace.folder / PHONES_FILE, phones)
            skipped = [each for each in found if isinstance(each, Skipped)]
            save_skipped(skipped, workspace.folder / SKIPPED_FILE)

    inputs = {
        "model": cache.digests.of_folder(folder),
        "features": features.digest,
        "words": cache.digests.of_files([words]),
        "engine": [choose_backend(search.backend, device), device.type],
    }
    return cache.shared_step(f"phones of {name}", _VERSION, inputs, work)


def _pronounce(step: str, model: Model, path: Path) -> dict[str, list[Token]]:
    written = read_tokens(path)
    transcripts = Pronouncer(model.language)(list(map(" ".join, written.values())))
    guessed = [token for tokens in transcripts for token in tokens if token.guesses]
    if spoken := sorted({token.text for token in guessed if not token.is_noise}):
        logger.info("%s: pronunciations were predicted for %s", step, some_of(spoken))
    if noises := sorted({token.text for token in guessed if token.is_noise}):
        logger.warning(
            "%s: %s cannot be pronounced, and so became noise. Write any words among them out as "
            "they were said, or add them to the lexicon.",
            *(step, some_of(noises)),
        )
    return dict(zip(written, transcripts, strict=True))


def _align(
    model: Model,
    search: SearchConfig,
    store: FeatureStore,
    batches: list[slice],
    tokens: dict[str, list[Token]],
) -> Iterator[_Found]:
    engine, ids = find_engine(search, model.device), (s.id for s in store.supervisions(batches))
    names = ["", *(name for name, _ in model.language.phones.phones)]
    frame_seconds = model.acoustic.frame_seconds
    for batch in batches:
        own = [(next(ids), frames) for frames in store.lengths[batch].tolist()]
        said = [tokens[utterance] for utterance, _ in own]
        paths = force_align(model, engine, store.batch(batch, model.device), said).paths
        for (utterance, frames), words, path in zip(own, said, paths, strict=True):
            spoken = [word for word in words if not word.is_noise]
            sizes = frames * frame_seconds, frames, len(spoken), count_phones(spoken)
            if (reason := find_implausibility(*sizes)) or path is None:
                yield Skipped(utterance, reason or UNALIGNED)
            else:
                phones, _, _ = phone_segments(model.transitions, path.alignment)
                yield utterance, [names[phone] for phone in phones.tolist()]


def _likeliest(tokens: list[Token]) -> list[str]:
    variants = (max(token.variants, key=attrgetter("probability")) for token in tokens)
    return [phone for variant in variants for phone in variant.phones]
