"""Do asrkit and Kaldi's own programs get the same from each other's models?

    python -m benchmarks.kaldi_programs exp/an4 AN4/etc/an4.lm exp/kaldi

Kaldi trains four stages on the run's data, and asrkit imports them. Then Kaldi decodes with the
run's own stages.
"""

import argparse
import logging
from pathlib import Path

from asrkit.model.folder import load_language
from asrkit.scoring.error_rate import count_errors, total
from benchmarks.kaldi.interchange import Agreement, exported, imported, prepare, sentences
from benchmarks.kaldi.programs import NO_KALDI, Sentences, has_kaldi
from benchmarks.kaldi.training import STAGES, Sizes, train


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the folder of a finished AN4 run")
    parser.add_argument("lm", type=Path, help="its ARPA file")
    parser.add_argument("out", type=Path, help="a new folder for Kaldi to work in")
    options = parser.parse_args()
    if not has_kaldi():
        parser.error(NO_KALDI)
    if options.out.exists():
        parser.error(f"{options.out} exists. Name a new folder.")
    logging.disable(logging.INFO)
    kaldi = prepare(options.run, options.lm, options.out.resolve())
    said = sentences(kaldi.read("data/test/text"))
    lexicon = load_language(options.run / "mono/model").lexicon

    def sounds(words: list[str]) -> list[set[tuple[str, ...]]]:
        """AN4's O and OH sound alike and are equally likely, so rounding chooses between them."""
        return [{e.phones for e in lexicon.pronunciations if e.word == word} for word in words]

    def wer(words: Sentences) -> float:
        return total(count_errors(said[name], words[name]) for name in said).wer

    def same(ours: Sentences, theirs: Sentences) -> str:
        pairs = [(ours[each], theirs[each]) for each in said]
        alike = sum(sounds(a) == sounds(b) for a, b in pairs)
        return f"{sum(a == b for a, b in pairs)} of {len(pairs)} ({alike} but for homophones)"

    def show(name: str, found: Agreement) -> None:
        print(
            f"{name}: log-likelihoods within {found.same_cepstra:.1e} from Kaldi's MFCCs, "
            f"{found.from_audio:.1e} from the audio; WER {wer(found.words):.2f}, Kaldi's "
            f"{wer(found.kaldi_words):.2f}; the same words in "
            f"{same(found.words, found.kaldi_words)} from the audio, "
            f"{same(found.from_kaldis_features, found.kaldi_words)} from Kaldi's last features",
            flush=True,
        )

    train(kaldi, Sizes())
    for stage in STAGES:
        show(f"Kaldi's {stage}", imported(kaldi, stage))
    for stage in STAGES:
        show(f"asrkit's {stage}", exported(kaldi, options.run, stage))


if __name__ == "__main__":
    main()
