"""How often alignment flags true transcripts, and transcripts that were spoiled in some way.

python -m benchmarks.wrong_transcripts MODEL RUN/data/train.cuts.jsonl

In each round every other utterance is spoiled, so speakers are adapted to on both kinds.
"""

import argparse
import random
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from lhotse import CutSet

from asrkit.model.folder import load_model
from asrkit.model.ready import find_model
from asrkit.recognizer.alignment.aligner import Aligner, AlignerInput
from asrkit.recognizer.alignment.tokens import WrittenToken
from asrkit.speech.corpus import cut_source

# The words that each kind takes out, and those that it puts in.
_EDITS = {
    "1 word replaced": (1, 1),
    "2 words replaced": (2, 2),
    "2 words dropped": (2, 0),
    "2 words added": (0, 2),
}
KINDS = ("another utterance's", *_EDITS)


def spoil(
    tokens: list[WrittenToken], kind: str, others: list[list[WrittenToken]], rng: random.Random
) -> list:
    if kind not in _EDITS:
        return rng.choice([other for other in others if other != tokens])
    dropped, added = _EDITS[kind]
    start = rng.randrange(max(len(tokens) - dropped, 0) + 1)
    gone = tokens[start : start + dropped]
    new = rng.sample([token for other in others for token in other if token not in gone], added)
    return tokens[:start] + new + tokens[start + dropped :]


def trials(
    aligner: Aligner, utterances: list[AlignerInput], rounds: int
) -> Iterator[tuple[str, float]]:
    """The kind and the score of each transcript. One that is left out scores 0."""
    rng, texts = random.Random(0), [list(said.tokens) for said in utterances]
    for turn in range(rounds):
        kinds = [
            "true" if (index + turn) % 2 else KINDS[(index // 2 + turn) % len(KINDS)]
            for index in range(len(texts))
        ]
        given = [
            said if kind == "true" else said._replace(tokens=spoil(text, kind, texts, rng))
            for said, text, kind in zip(utterances, texts, kinds, strict=True)
        ]
        for kind, result in zip(kinds, aligner.align(given).results, strict=True):
            yield kind, 0.0 if isinstance(result, str) else result.score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("cuts", type=Path, help="a set's manifest in a run's data folder")
    parser.add_argument("--speakers", type=int, default=20)
    parser.add_argument("--per-speaker", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--alone", action="store_true", help="adapt to each utterance by itself")
    options = parser.parse_args()
    aligner, by_speaker = (
        Aligner(load_model(find_model(options.model), torch.device("cpu"))),
        defaultdict(list),
    )
    for cut in CutSet.from_file(options.cuts):
        by_speaker[cut.supervisions[0].speaker].append(cut)
    speakers = random.Random(0).sample(sorted(by_speaker), min(options.speakers, len(by_speaker)))
    cuts = [cut for speaker in speakers for cut in by_speaker[speaker][: options.per_speaker]]
    texts = aligner.pronounce([cut.supervisions[0].text for cut in cuts])
    utterances = [
        aligner.prepare(
            cut_source(cut)._replace(
                speaker=cut.id if options.alone else cut.supervisions[0].speaker
            ),
            tokens,
        )
        for cut, tokens in zip(cuts, texts, strict=True)
    ]
    scores = defaultdict(list)
    for kind, score in trials(aligner, utterances, options.rounds):
        scores[kind].append(score)
    print(f"{'transcript':20} count  flagged  AUC against the true")
    for kind in "true", *KINDS:
        own, true = np.array(scores[kind]), np.array(scores["true"])
        area = 0.5 + np.sign(true[:, None] - own).mean() / 2
        print(f"{kind:20} {len(own):5} {100 * np.mean(own < 0.5):7.1f}%  {area:.3f}")


if __name__ == "__main__":
    main()
