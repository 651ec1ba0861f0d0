"""A model that adapts, on long recordings with a looping grammar, and with a wide first pass.

    python -m benchmarks.grammar_loops MODEL mini_librispeech/dev-clean-2 [--recordings 50]

A recording is four utterances of one chapter, joined. Its grammar is a loop over their words.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from asrkit import Recognizer
from asrkit.io.audio import read_audio
from asrkit.scoring.error_rate import score
from asrkit.scoring.transcripts import read_transcripts

_RATE, _UTTERANCES, _WIDE_BEAM = 16000, 4, 24.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("corpus", type=Path, help="a part of LibriSpeech")
    parser.add_argument("--recordings", type=int, default=50)
    options = parser.parse_args()
    english, groups = Recognizer.load(options.model), []
    lexicon, audio = (
        english._model.language.lexicon,
        {p.stem: p for p in options.corpus.rglob("*.*")},
    )
    for path in sorted(options.corpus.rglob("*.trans.txt")):
        said = list(read_transcripts(path).items())
        groups += [dict(said[i : i + _UTTERANCES]) for i in range(0, len(said) - 3, _UTTERANCES)]
    rates = []
    for index in np.arange(options.recordings) * len(groups) // options.recordings:
        words = [word for sentence in groups[index].values() for word in sentence]
        samples = np.concatenate([read_audio(audio[name], _RATE) for name in groups[index]])
        choices = " | ".join(sorted({word for word in words if lexicon.find_word(word)}))
        with TemporaryDirectory() as folder:
            grammar = Path(folder, "loop.jsgf")
            grammar.write_text(f"#JSGF V1.0;\ngrammar loop;\npublic <words> = ({choices})+;\n")
            usual = english.with_grammar(grammar)
        wide = usual.with_search(adaptation_beam=_WIDE_BEAM)
        heard = (each.transcribe(samples, sample_rate=_RATE, jobs=1) for each in (usual, wide))
        rates.append([score({"": words}, {"": each.text.split()}).wer for each in heard])
    usual_wers, wide_wers = np.array(rates).T
    print(f"mean WER {usual_wers.mean():.2f}, and {wide_wers.mean():.2f} with a wide first pass")
    doubled = np.count_nonzero((usual_wers >= 2 * wide_wers) & (usual_wers > 0))
    print(f"recordings with twice the wide pass's WER: {doubled}")
    print(f"the most that one is worse: {(usual_wers - wide_wers).max():.2f}")


if __name__ == "__main__":
    main()
