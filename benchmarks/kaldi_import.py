"""Does an imported system give the log-likelihoods and the words of Kaldi's code?

    python -m benchmarks.kaldi_import exp/an4 AN4/etc/an4.lm

Each stage of the run is written as a Kaldi recipe. See `benchmarks.kaldi.recipe` for whose code
does what, and `benchmarks.kaldi_files` for a system that Kaldi itself trained.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.kaldi.recipe import GRAPH, write_recipe
from benchmarks.peers.process import peer_process, versions

# The stage, whether the files are binary, and whether phones have positions.
CASES = [
    ("mono", False, False),
    ("tri1", True, True),
    ("tri2", False, True),
    ("tri3", True, True),
]


def main() -> None:
    # The peers' process imports this module too, and must not load asrkit's kaldifst.
    import torch

    from asrkit.recognizer.folder import load_language, load_model
    from asrkit.scoring.error_rate import count_errors, total
    from benchmarks.kaldi.comparison import Sentences, compare, imported, read_speech, recognise
    from benchmarks.kaldi.description import describe

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the folder of a finished AN4 run")
    parser.add_argument("lm", type=Path, help="its ARPA file")
    parser.add_argument("--step", type=int, default=1, help="take only every nth utterance")
    options = parser.parse_args()
    speech = read_speech(options.run, 16000, options.step)
    lexicon = load_language(options.run / "mono/model").lexicon

    def sounds(words: list[str]) -> list[set[tuple[str, ...]]]:
        """AN4's O and OH sound alike and are equally likely, so rounding chooses between them."""
        return [{e.phones for e in lexicon.pronunciations if e.word == word} for word in words]

    def summary(words: Sentences, kaldi: Sentences | None = None) -> str:
        wer = f"WER {total(map(count_errors, speech.said, words)).wer:.2f}"
        if kaldi is None:
            return wer
        same = sum(ours == theirs for ours, theirs in zip(words, kaldi, strict=True))
        alike = sum(
            sounds(ours) == sounds(theirs) for ours, theirs in zip(words, kaldi, strict=True)
        )
        return f"{wer}, the same words in {same} of {len(words)}, or {alike} but for homophones"

    with peer_process() as peers, TemporaryDirectory() as scratch:
        print(peers.submit(versions).result())
        for stage, is_binary, has_positions in CASES:
            trained = load_model(options.run / stage / "model", torch.device("cpu"))
            system, root = describe(trained, options.lm, has_positions), Path(scratch, stage)
            peers.submit(write_recipe, system, root, is_binary).result()
            model = imported(root, root / "hclg", "--graph", root / GRAPH)
            found = compare(system, root, model, speech, peers)
            lines = {
                "largest log-likelihood difference": f"{found.same_features:.1e} on the same "
                f"features, {found.from_audio:.1e} from the audio",
                "kaldi-hmm-gmm": summary(found.kaldi_words),
                "asrkit, with HCLG.fst": summary(found.words, found.kaldi_words),
            }
            if model.adaptation is None:
                rebuilt = recognise(imported(root, root / "g"), speech)
                lines["asrkit, with G.fst"] = summary(rebuilt, found.kaldi_words)
            else:
                lines["asrkit, with fMLLR, which the peer lacks"] = summary(
                    recognise(model, speech)
                )
            form = "binary" if is_binary else "text"
            print(f"{stage}, {form}, phones with{'out' * (not has_positions)} positions")
            print(*(f"  {name}: {text}" for name, text in lines.items()), sep="\n", flush=True)


if __name__ == "__main__":
    main()
