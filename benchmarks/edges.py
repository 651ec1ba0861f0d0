"""Aligners' edges of words and phones against those that people placed in TIMIT, and their speed.

    python -m benchmarks.edges TIMIT [--models en-us en-us-large] [--kaldi RUN OUT]

TIMIT has a folder for each speaker. A closure counts as part of its stop, and phones are folded to
39 and paired by their names. With --kaldi, Kaldi's programs train a SAT system in the folder OUT,
on the data of a finished mini-LibriSpeech RUN. Times are CPU seconds, without training; only
Kaldi's include loading its model.
"""

import argparse
import os
import re
from collections import defaultdict
from collections.abc import Callable
from difflib import SequenceMatcher
from itertools import groupby
from pathlib import Path

import numpy as np
import pocketsphinx
import soundfile

from asrkit.io.audio import read_audio
from asrkit.kernels.parallel import thread_budget
from asrkit.model.folder import load_model
from asrkit.model.ready import ENGLISH, find_model
from asrkit.recognizer.alignment.aligner import Aligner
from asrkit.speech.sources import open_source
from benchmarks.commands import asrkit
from benchmarks.kaldi.programs import LANG, Kaldi
from benchmarks.kaldi.training import Sizes, train

RATE = 16000
_FOLDS = "ah ax ax-h, ih ix, uw ux, er axr, hh hv, l el, m em, n en nx, ng eng, aa ao, sh zh"
_FOLDED = {name: fold.split()[0] for fold in _FOLDS.split(",") for name in fold.split()}
_RELEASES = {"dcl": ("d", "jh"), "tcl": ("t", "ch")}
_SEARCH = "gmm-align-compiled --self-loop-scale=0.1 --acoustic-scale=0.1 --beam=10 --retry-beam=40"
_PAUSES = "h#", "pau", "epi", "q", "sil", "<sil>", "<s>", "</s>", "<eps>"

Units = list[tuple[str, float, float]]
Found = dict[Path, tuple[Units, Units]]  # the words and the phones of each audio file
Texts = dict[Path, str]


def marked(path: Path) -> Units:
    units: Units = []
    for first, last, name in map(str.split, path.read_text().splitlines()):
        start, closure = int(first) / RATE, units[-1][0] if units else ""
        if path.suffix == ".phn" and closure.endswith("cl"):
            is_release = name in _RELEASES.get(closure, closure[0])
            start = units.pop()[1] if is_release else start
        units.append((name, start, int(last) / RATE))
    return units


def errors(true: Units, found: Units, are_phones: bool) -> list[float]:
    def plain(name: str) -> str:
        name = re.sub(r"\(\d\)$|\d?(_[beis])?$", "", name.lower())
        return _FOLDED.get(name, name.removesuffix("cl")) if are_phones else name

    true, found = (
        [(plain(x), a, b) for x, a, b in each if plain(x) not in _PAUSES] for each in (true, found)
    )
    edits = SequenceMatcher(None, [x[0] for x in true], [x[0] for x in found], False).get_opcodes()
    pairs = (zip(true[a:b], found[c:d], strict=True) for _, a, b, c, d in edits if b - a == d - c)
    return [abs(a - b) for run in pairs for x, y in run for a, b in zip(x[1:], y[1:], strict=True)]


def ours(name: str) -> Callable[[Texts], Found]:
    aligner = Aligner(load_model(find_model(name)))

    def align(texts: Texts) -> Found:
        sources = (open_source(path, None)._replace(speaker=path.parent.name) for path in texts)
        inputs = list(map(aligner.prepare, sources, aligner.pronounce(list(texts.values()))))
        return {
            path: (
                [(x.text, x.start, x.end) for x in each.words],
                [(x.text, x.start, x.end) for x in each.phones],
            )
            for path, each in zip(texts, aligner.align(inputs).results, strict=True)
            if not isinstance(each, str)
        }

    return align


def sphinx() -> Callable[[Texts], Found]:
    decoder = pocketsphinx.Decoder(samprate=RATE, lm=None, bestpath=False, loglevel="FATAL")

    def run(samples: bytes) -> None:
        decoder.start_utt()
        decoder.process_raw(samples, full_utt=True)
        decoder.end_utt()

    def align(texts: Texts) -> Found:
        found = {}
        for path, text in texts.items():
            samples = soundfile.read(path, dtype="int16")[0].tobytes()
            try:
                decoder.set_align_text(text)
                run(samples)
                decoder.set_alignment()
                run(samples)
            except RuntimeError:  # it lacks a word, or has lost its way
                continue
            words, phones = list[tuple[str, float, float]](), list[tuple[str, float, float]]()
            for word in decoder.get_alignment():
                for units, parts in (words, [word]), (phones, word):
                    units += [(x.name, x.start / 100, (x.start + x.duration) / 100) for x in parts]
            found[path] = words, phones
        return found

    return align


def kaldi_system(run: Path, out: Path) -> Callable[[Texts], Found]:
    kaldi, data, system = Kaldi(out.resolve()), "data/timit", "exp/tri3"
    if not (out / system / "final.alimdl").exists():
        asrkit("export", "model", run / "mono/model", "--out", out / "exported")
        asrkit("export", "data", run / "data/train.cuts.jsonl", "--out", out / "data/train")
        (out / "exported/lang").rename(out / LANG)
        known, text = set(kaldi.read(f"{LANG}/words.txt").split()), kaldi.read("data/train/text")
        rows = map(str.split, text.splitlines())
        lines = (
            [name, *(x if x in known else "<unk>" for x in map(str.lower, said))]
            for name, *said in rows
        )
        (out / "data/train/text").write_text("".join(f"{' '.join(each)}\n" for each in lines))
        kaldi.compute_cepstra("data/train", "exported/conf/mfcc.conf")
        train(kaldi, Sizes(16, 2500, 15000))
    ids = dict(map(str.split, kaldi.read(f"{LANG}/words.txt").splitlines()))
    phones = {n: name for name, n in map(str.split, kaldi.read(f"{LANG}/phones.txt").splitlines())}

    def align(texts: Texts) -> Found:
        (folder := kaldi.root / data).mkdir(exist_ok=True)
        names, files = {f"{x.parent.name}-{x.stem}": x for x in texts}, defaultdict(list)
        for name, path in sorted(names.items()):
            soundfile.write(folder / f"{name}.wav", read_audio(path, RATE), RATE)
            files["wav.scp"].append(f"{name} {folder / name}.wav\n")
            files["utt2spk"].append(f"{name} {path.parent.name}\n")
            files["text"].append(
                f"{name} {' '.join(ids.get(x, ids['<unk>']) for x in texts[path].split())}\n"
            )
        for speaker, own in groupby(sorted(names), lambda name: names[name].parent.name):
            files["spk2utt"].append(f"{speaker} {' '.join(own)}\n")
        for name, rows in files.items():
            (folder / name).write_text("".join(rows))
        kaldi.compute_cepstra(data, "exported/conf/mfcc.conf")
        first, final = f"{system}/final.alimdl", f"{system}/final.mdl"
        found, graphs, fmllr = (f"ark:{data}/{name}" for name in ("ali", "graphs", "trans"))
        kaldi(f"compile-train-graphs {system}/tree {final} {LANG}/L.fst ark:{data}/text {graphs}")
        kaldi(f"{_SEARCH} {first} {graphs} {(features := kaldi.features(system, data))} {found}")
        speakers = f"--spk2utt=ark:{data}/spk2utt"
        kaldi(
            f"ali-to-post {found} ark:- | {kaldi.weigh_silence(0, first)}",
            f"gmm-post-to-gpost {first} {features} ark:- ark:-",
            f"gmm-est-fmllr-gpost {speakers} {final} {features} ark,s,cs:- {fmllr}",
        )
        kaldi(f"{_SEARCH} {final} {graphs} {kaldi.features(system, data, fmllr)} {found}")
        ctm = map(str.split, kaldi(f"ali-to-phones --ctm-output {final} {found} -").splitlines())
        result = {}
        for name, group in groupby(ctm, lambda row: row[0]):
            units = [(phones[x], float(at), float(at) + float(n)) for _, _, at, n, x in group]
            starts = [start for x, start, _ in units if x.endswith(("_B", "_S"))]
            ends = [end for x, _, end in units if x.endswith(("_E", "_S"))]
            result[names[name]] = (
                list(zip(texts[names[name]].split(), starts, ends, strict=True)),
                units,
            )
        return result

    return align


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("timit", type=Path)
    parser.add_argument("--models", nargs="+", default=[ENGLISH])
    parser.add_argument("--kaldi", type=Path, nargs=2, metavar=("RUN", "OUT"))
    options = parser.parse_args()
    files = sorted(x for x in options.timit.rglob("*") if x.suffix in (".wav", ".flac"))
    texts = {x: " ".join(each[0] for each in marked(x.with_suffix(".wrd"))) for x in files}
    with thread_budget(1):
        systems = {name: ours(name) for name in options.models} | {"pocketsphinx": sphinx()}
        systems |= {"Kaldi": kaldi_system(*options.kaldi)} if options.kaldi else {}
        for name, align in systems.items():
            align(texts)  # which warms its caches
            started = sum(os.times()[:4])
            found, line = align(texts), f"{name}: {sum(os.times()[:4]) - started:.1f} s"
            for kind, suffix in enumerate((".wrd", ".phn")):
                own = np.concatenate(
                    [
                        errors(marked(x.with_suffix(suffix)), units[kind], bool(kind))
                        for x, units in found.items()
                    ]
                )
                line += f"; {('words', 'phones')[kind]} {1000 * own.mean():.1f} ms, "
                line += f"{100 * np.mean(own <= 0.020001):.0f}% within 20"
            print(f"{line}; {len(texts) - len(found)} of {len(texts)} failed", flush=True)


if __name__ == "__main__":
    main()
