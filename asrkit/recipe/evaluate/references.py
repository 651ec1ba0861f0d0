"""The transcripts that a decoded set is scored against."""

from pathlib import Path
from typing import NamedTuple

from asrkit.io.stored import Fields
from asrkit.lang.language import Language
from asrkit.lang.normalization import is_tag
from asrkit.model.folder import load_language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recipe.phones.scoring import PhoneScoring
from asrkit.recipe.prepare.vocabulary import read_words
from asrkit.scoring.error_rate import Transcripts
from asrkit.scoring.transcripts import read_tokens, read_transcripts, write_transcripts
from asrkit.scoring.units import without_punctuation

_VERSION = 1
_REFERENCES_FILE = "references.txt"


class References(NamedTuple):
    path: Path
    phones: PhoneScoring | None = None  # if they are phones

    def read(self, language: Language) -> Transcripts:
        """As they are scored, which for words is without fillers and punctuation."""
        if self.phones is not None:
            return self.phones.references(read_tokens(self.path))
        lexicon = language.lexicon

        def spelling(token: str) -> str:
            if (found := lexicon.find(token)) is None:
                return without_punctuation(token)
            if found in language.fillers:
                return ""
            return token if lexicon.find_word(token) else lexicon.words[found - 1]

        return {
            utterance: list(filter(None, map(spelling, words)))
            for utterance, words in read_transcripts(self.path).items()
        }

    def settings(self) -> Fields:
        """What scores depend on, besides the file."""
        return {} if self.phones is None else {"phones": self.phones._asdict()}


def normalize_references(cache: Cache, name: str, references: Path, language: Artifact) -> Path:
    """The references as words that a recogniser could give: without punctuation and tags."""

    def work(workspace: Workspace) -> None:
        lines = read_words(references, load_language(language.folder).lexicon, normalize=True)
        spoken = {each: [word for word in words if not is_tag(word)] for each, words in lines}
        write_transcripts(workspace.folder / _REFERENCES_FILE, spoken)

    inputs = {"references": cache.digests.of_files([references]), "language": language.digest}
    done = cache.step(f"references {name}", _VERSION, inputs, work)
    return done.folder / _REFERENCES_FILE
