"""mini-LibriSpeech up to tri3, by Kaldi's own scripts and programs and by asrkit, in one run.

    python -m benchmarks.beside_kaldi KALDI CORPUS CMUDICT ARPA OUT

KALDI is a checkout of Kaldi, for its steps/ and utils/. KALDI_BIN names its programs' folder.
CMUDICT has stress marks. Both sides get the same WAV copies of the audio, and one core. Kaldi
follows its recipe for this corpus, and is scored by the same sweep.

Times are CPU seconds. Training includes features, the lexicon and the graph; decoding includes
features. Kaldi's sweep is not timed, and ours is. Given the same OUT again, only asrkit runs anew.
"""

import argparse
import gzip
import json
import os
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

import soundfile

from asrkit.errors import require
from asrkit.io.audio import read_audio
from asrkit.lang.dictionary import read_dictionary
from asrkit.scoring.bootstrap import compare
from asrkit.scoring.error_rate import ErrorCounts, count_errors, total
from asrkit.scoring.transcripts import read_transcripts
from benchmarks.commands import exit_on_error, measured
from benchmarks.comparing import RATE, read_part
from benchmarks.kaldi.programs import NO_KALDI, Kaldi, has_kaldi

_PARTS = {"train": "train-clean-5", "dev": "dev-clean-2"}
_TIMES_FILE = "seconds.json"
_FEATURES = """steps/make_mfcc.sh --nj 1 data/{0}
steps/compute_cmvn_stats.sh data/{0}"""
_TRAINING = """utils/prepare_lang.sh data/dict '<unk>' data/tmp data/lang
utils/subset_data_dir.sh --shortest data/train 500 data/short
steps/train_mono.sh --boost-silence 1.25 --nj 1 data/short data/lang exp/mono
steps/align_si.sh --boost-silence 1.25 --nj 1 data/train data/lang exp/mono exp/ali0
steps/train_deltas.sh --boost-silence 1.25 2000 10000 data/train data/lang exp/ali0 exp/tri1
steps/align_si.sh --nj 1 data/train data/lang exp/tri1 exp/ali1
steps/train_lda_mllt.sh --splice-opts '--left-context=3 --right-context=3' 2500 15000 \
    data/train data/lang exp/ali1 exp/tri2
steps/align_si.sh --nj 1 --use-graphs true data/train data/lang exp/tri2 exp/ali2
steps/train_sat.sh 2500 15000 data/train data/lang exp/ali2 exp/tri3
steps/get_prons.sh data/train data/lang exp/tri3
utils/dict_dir_add_pronprobs.sh --max-normalize true data/dict exp/tri3/pron_counts_nowb.txt \
    exp/tri3/sil_counts_nowb.txt exp/tri3/pron_bigram_counts_nowb.txt data/dict2
utils/prepare_lang.sh data/dict2 '<unk>' data/tmp2 data/lang2
arpa2fst --disambig-symbol=#0 --read-symbol-table=data/lang2/words.txt lm.arpa data/lang2/G.fst
utils/mkgraph.sh data/lang2 exp/tri3 exp/tri3/graph"""
_DECODING = "steps/decode_fmllr.sh --nj 1 --skip-scoring true exp/tri3/graph data/dev exp/tri3/dev"


class Figures(NamedTuple):
    errors: list[ErrorCounts]  # of each utterance, at the best weights
    training: float
    decoding: float


def write_lines(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")


def copy_as_wav(corpus: Path, folder: Path) -> None:
    for part in _PARTS.values():
        source = next(corpus.rglob(part))
        shutil.copytree(source, folder / part, copy_function=_copy_file)


def _copy_file(source: str, target: str) -> None:
    if source.endswith(".txt"):
        shutil.copyfile(source, target)
    else:
        soundfile.write(Path(target).with_suffix(".wav"), read_audio(Path(source), RATE), RATE)


def prepare_kaldi(root: Path, options: argparse.Namespace, corpus: Path) -> None:
    """Data directories with a speaker for each chapter, and a dictionary that asks about stress."""
    for name, part in _PARTS.items():
        files, said = read_part(corpus / part)
        speakers = defaultdict(list)
        for path in (files := sorted(files, key=lambda path: path.stem)):
            speakers[path.stem.rpartition("-")[0]].append(path.stem)
        folder = root / "data" / name
        write_lines(folder / "wav.scp", (f"{x.stem} {x.absolute()}" for x in files))
        write_lines(folder / "text", (" ".join([x.stem, *said[x.stem]]).lower() for x in files))
        write_lines(folder / "utt2spk", (f"{x} {y}" for y in speakers for x in speakers[y]))
        write_lines(folder / "spk2utt", (" ".join([x, *own]) for x, own in speakers.items()))
    entries = dict.fromkeys(entry[:2] for entry in read_dictionary(options.lexicon))
    families, stresses = defaultdict(list), defaultdict(list)
    for phone in sorted({phone for _, phones in entries for phone in phones}):
        families[phone.rstrip("012")].append(phone)
        stresses[phone[-1] if phone[-1].isdigit() else ""].append(phone)
    folder = root / "data/dict"
    write_lines(folder / "lexicon.txt", ["<unk> SPN", *(" ".join([x, *y]) for x, y in entries)])
    write_lines(folder / "nonsilence_phones.txt", map(" ".join, families.values()))
    write_lines(folder / "extra_questions.txt", ["SIL SPN", *map(" ".join, stresses.values())])
    write_lines(folder / "silence_phones.txt", ["SIL", "SPN"])
    write_lines(folder / "optional_silence.txt", ["SIL"])
    write_lines(root / "conf/mfcc.conf", ["--use-energy=false"])
    write_lines(root / "path.sh", ["export PATH=$PWD/utils:$PATH LC_ALL=C"])
    content = options.lm.read_bytes()
    (root / "lm.arpa").write_bytes(gzip.decompress(content) if content[:1] == b"\x1f" else content)
    for name in "steps", "utils":
        (root / name).symlink_to(options.kaldi.absolute() / "egs/wsj/s5" / name)


def run_kaldi(root: Path) -> None:
    def seconds(*scripts: str) -> float:
        started = sum(os.times()[2:4])
        kaldi("\n".join(["set -e; . ./path.sh", *scripts]))
        return sum(os.times()[2:4]) - started

    kaldi = Kaldi(root.absolute())
    training = seconds(_FEATURES.format("train"), _TRAINING)
    decoding = seconds(_FEATURES.format("dev"), _DECODING)
    kaldi("gunzip -c exp/tri3/dev/lat.1.gz > lattices")
    (root / _TIMES_FILE).write_text(json.dumps([training, decoding]))


def score_kaldi(root: Path, said: dict[str, list[str]]) -> Figures:
    kaldi = Kaldi(root.absolute())
    sweep = (
        kaldi.best_words("ark:lattices", "data/lang2/words.txt", weight, penalty)
        for weight in range(7, 21)
        for penalty in (0, 0.5, 1)
    )
    best = min((errors_of(said, heard) for heard in sweep), key=lambda each: total(each).errors)
    return Figures(best, *json.loads((root / _TIMES_FILE).read_bytes()))


def by_asrkit(
    out: Path, options: argparse.Namespace, corpus: Path, said: dict[str, list[str]]
) -> Figures:
    command = ["run", "recipe=mini_librispeech", f"corpus.root={corpus}", f"out={out}", "jobs=1"]
    command += [f"lexicon={options.lexicon}", f"lm={options.lm}", "hmm.share_variants=true"]
    command += [f"stages.{name}.decode.enabled=false" for name in ("mono", "tri1", "tri2")]
    command += ["until=tri3", "report=false"]
    training = measured(*command, "decode.sets=[]", output=sys.stderr).cpu_seconds
    decoding = measured(*command, output=sys.stderr).cpu_seconds
    scores = json.loads((out / "results.json").read_bytes())["stages"]["tri3"]["decode"]["dev"]
    weights = "--lm-weight", scores["best_lm_weight"], "--word-penalty", scores["best_word_penalty"]
    with (out / "best.txt").open("w") as file:
        measured("lattice", "best", out / "tri3/decode/dev", *weights, output=file)
    print(f"asrkit has {scores['wer']:.2f} at the recipe's own weights")
    return Figures(errors_of(said, read_transcripts(out / "best.txt")), training, decoding)


def errors_of(said: dict[str, list[str]], heard: dict[str, list[str]]) -> list[ErrorCounts]:
    return [count_errors(said[x], [w for w in heard.get(x, ()) if w != "<unk>"]) for x in said]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "kaldi", "corpus", "lexicon", "lm", "out":
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    with exit_on_error():
        require(has_kaldi(), NO_KALDI)
        corpus, root = options.out / "wav", options.out / "kaldi"
        if not (root / _TIMES_FILE).exists():
            copy_as_wav(options.corpus, corpus)
            prepare_kaldi(root, options, corpus)
            run_kaldi(root)
        said = read_part(corpus / _PARTS["dev"])[1]
        print(f"Kaldi: {describe(theirs := score_kaldi(root, said))}", flush=True)
        ours = by_asrkit(Path(mkdtemp(prefix="asrkit-", dir=options.out)), options, corpus, said)
    print(f"asrkit: {describe(ours)}")
    low, high = compare(ours.errors, theirs.errors).difference_interval
    print(
        f"The difference lies from {low:+.2f} to {high:+.2f} (95%). asrkit trains "
        f"{theirs.training / ours.training:.1f} times as fast, and decodes "
        f"{theirs.decoding / ours.decoding:.1f} times as fast."
    )


def describe(figures: Figures) -> str:
    times = f"training {figures.training:.0f} s, decoding {figures.decoding:.0f} s"
    return f"best WER {total(figures.errors).wer:.2f}, {times}"


if __name__ == "__main__":
    main()
