"""The importer of LibriSpeech's layout: `PART/READER/CHAPTER/` with audio and one `.trans.txt`.

Panayotov et al. (2015), "LibriSpeech: an ASR corpus based on public domain audio books".
"""

from pathlib import Path

from lhotse import CutSet

from asrkit.data.corpus import Corpus, CorpusFiles, whole_file_cut
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.io.text import read_lines

_SETS = {"dev-clean-2": "dev"}


def find_librispeech_files(root: Path) -> CorpusFiles:
    chapters = [path.parent for paths in _transcripts(root).values() for path in paths]
    return CorpusFiles(None, None, None, sorted(p for c in chapters for p in c.iterdir()))


def import_librispeech(root: Path) -> Corpus:
    corpus = Corpus({}, {}, {})
    for name, paths in _transcripts(root).items():
        cuts, corpus.references[name], corpus.skipped[name] = [], {}, []
        for path in paths:
            audio = {file.stem: file for file in path.parent.iterdir()}
            for _, line in read_lines(path):
                utterance, *words = line.split()
                corpus.references[name][utterance] = words
                speaker = utterance.rpartition("-")[0]
                try:
                    cuts.append(whole_file_cut(utterance, audio[utterance], speaker, words))
                except AsrkitError as error:
                    corpus.skipped[name].append(Skipped(utterance, str(error)))
        corpus.cuts[name] = CutSet.from_cuts(cuts)
    return corpus


def _transcripts(root: Path) -> dict[str, list[Path]]:
    sets: dict[str, list[Path]] = {}
    for path in sorted((root / "LibriSpeech").glob("*/*/*/*.trans.txt")):
        part = path.parents[2].name
        sets.setdefault("train" if part.startswith("train") else _SETS[part], []).append(path)
    require(sets, f"{root}: no LibriSpeech here.")
    return sets
