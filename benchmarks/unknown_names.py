"""How well a ready model finds names that it does not know, at each cost of an unknown word.

    python -m benchmarks.unknown_names en-us-large dev-clean-2 /usr/share/dict/*-english-huge

`benchmarks.name_lists` says what a name is, and which are held out. All become one class of the
model's own n-grams, half of whose probability is for unknown names. There are two tasks:

- "large" has all other words, and every sentence. It also has unknown words outside the class.
- "small" is like that of Horndasch et al.: the sentences are those that announce a name by a title
  or by "said". The words are those of all the transcripts, and as many known names as in the paper.

Each is decoded once, at the lowest cost. The others are applied to its lattices.
"""

import argparse
import logging
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch

from asrkit.decoding.compiling import compile_search_space
from asrkit.decoding.decoder import Decoder
from asrkit.decoding.text_vocabulary import with_lexicon
from asrkit.graph.classes.compiling import Request
from asrkit.kernels.parallel import thread_budget
from asrkit.lang.lexicon import Lexicon
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.word_paths import best_word_paths
from asrkit.lm.classes import classify
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.grammars.lists import list_of, with_entries
from asrkit.lm.ngram import NgramModel
from asrkit.lm.packed import PackedLm
from asrkit.model.folder import PACKED_LM_FILE, load_model, load_search
from asrkit.model.model import Model
from asrkit.model.ready import find_model
from asrkit.scoring.error_rate import score
from asrkit.scoring.unknown import score_unknown
from asrkit.search.config import SearchConfig
from asrkit.speech.reader import batch_of, read_features
from asrkit.speech.sources import open_source
from benchmarks.comparing import read_part
from benchmarks.name_lists import split_names

_COSTS = 4, 2, 0, -2
_NAME_SHARE, _OTHER_SHARE, _FEW_NAMES = 0.5, 0.005, 500
_CUES = {"mister", "missus", "miss", "sir", "lady", "lord", "king", "queen", "prince", "princess"}
_CUES |= {"captain", "doctor", "aunt", "uncle", "monsieur", "madame", "saint", "said"}


class Task:
    """Two decoders of the same words: without unknown words, and with them."""

    def __init__(
        self,
        model: Model,
        search: SearchConfig,
        lm: NgramModel,
        names: Automaton,
        words: set[str],
        share: float,
    ) -> None:
        self.words = words | {entry.tokens[0] for entry in names.entries or ()}
        kept = (x for x in model.language.lexicon.pronunciations if x.word in self.words)
        model = replace(model, language=with_lexicon(model.language, Lexicon(kept)))
        shares: dict[str | None, float] = {None: share} if share else {}
        requests = (
            Request({"NAME": names}),
            Request({"NAME": names}, {"NAME": _NAME_SHARE} | shares),
        )
        spaces = (compile_search_space(model, lm, each, None) for each in requests)
        search = replace(search, unknown_cost=min(_COSTS))
        self.closed, self.open = (Decoder(model, each, search) for each in spaces)
        self.heard: dict[int | None, dict[str, list[str]]] = {x: {} for x in (None, *_COSTS)}

    def note(self, name: str, closed: WordLattice | None, opened: WordLattice | None) -> None:
        self.heard[None][name] = _best(self.closed, closed, 0)
        for cost in _COSTS:
            self.heard[cost][name] = _best(self.open, opened, cost - min(_COSTS))

    def report(self, title: str, said: dict[str, list[str]], unknown: Iterable[str]) -> None:
        said = {name: said[name] for name in self.heard[None]}
        print(f"{title}: {len(self.words):,} words, {len(said)} sentences")
        for cost, heard in self.heard.items():
            found = score_unknown(said, heard, self.words, {"NAME": list(unknown)})
            form = "recall {recall:.1f}% of {words}, precision {precision:.1f}%"
            print(
                f"  cost {cost}: WER {score(said, heard).wer:.2f}; names: "
                f"{form.format(**found['classes']['NAME'])}; all: {form.format(**found)}"
            )


def _best(decoder: Decoder, lattice: WordLattice | None, cost: float) -> list[str]:
    if lattice is None or decoder.space.classes is None:
        return []
    costs = np.float32(cost) * decoder.space.classes.language.begins_unknown[lattice.words]
    lattice = replace(lattice, lm_scores=lattice.lm_scores - costs)
    [path] = best_word_paths(lattice, [decoder.header.weighting])
    return decoder.header.spell(lattice.words[path])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("part", type=Path, help="of LibriSpeech")
    parser.add_argument("spellings", type=Path, nargs="+")
    parser.add_argument("--every", type=int, default=1, help="of the large task's sentences")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    folder, (files, said) = find_model(options.model), read_part(options.part)
    said = {name: [word.lower() for word in words] for name, words in said.items()}
    model, search = load_model(folder, torch.device("cpu")), load_search(folder)
    lm, spoken = PackedLm.read(folder / PACKED_LM_FILE).unpack(), set[str]().union(*said.values())
    known, unknown = split_names(lm, spoken, options.spellings)
    known &= (words := {*lm.vocabulary} & {*model.language.lexicon.words})
    words -= (names := known | unknown)
    lm, classes = classify(lm, {"NAME": list_of(sorted(names), "names")})
    entries = [x for x in classes["NAME"].entries or () if x.tokens[0] in known]
    entries.sort(key=lambda x: (x.tokens[0] not in spoken, -(x.weight or 0)))
    many, few = (with_entries(Automaton("names"), x) for x in (entries, entries[:_FEW_NAMES]))
    large = Task(model, search, lm, many, words, _OTHER_SHARE)
    small = Task(model, search, lm, few, words & spoken, 0.0)
    with thread_budget(1), torch.inference_mode():
        for number, path in enumerate(files):
            announces = any(a in _CUES and b in names for a, b in pairwise(said[path.stem]))
            if tasks := [large] * (number % options.every == 0) + [small] * announces:
                features, _ = read_features(open_source(path, None), model.extractor)
                scores = large.closed.scores(batch_of([features])).scores
            for task in tasks:
                task.note(
                    path.stem, *(next(x.word_lattices(scores)) for x in (task.closed, task.open))
                )
    large.report("large", said, unknown)
    small.report("small", said, unknown)


if __name__ == "__main__":
    main()
