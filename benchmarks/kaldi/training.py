"""Monophones, triphones, LDA+MLLT and SAT, trained by Kaldi's programs on a short schedule."""

import shutil
from typing import NamedTuple

from benchmarks.kaldi.programs import LANG, Kaldi

STAGES = "mono", "tri1", "tri2", "tri3"

_DATA = "data/train"
_SCALES = "--transition-scale=1 --self-loop-scale=0.1 --acoustic-scale=0.1"


class Sizes(NamedTuple):
    iterations: int = 16
    leaves: int = 300
    gaussians: int = 3000


def train(kaldi: Kaldi, sizes: Sizes) -> None:
    """Leaves each stage in `exp/`."""
    ids = dict(map(str.split, kaldi.read(f"{LANG}/words.txt").splitlines()))
    rows = map(str.split, kaldi.read(f"{_DATA}/text").splitlines())
    lines = (" ".join([name, *(ids[word] for word in words)]) + "\n" for name, *words in rows)
    (kaldi.root / _DATA / "text.int").write_text("".join(lines))
    source = None
    for name in STAGES:
        stage = _Stage(kaldi, name, sizes)
        if source is None:
            stage.start_flat()
        else:
            stage.start_from(source)
        stage.iterate()
        source = stage


class _Stage:
    def __init__(self, kaldi: Kaldi, name: str, sizes: Sizes) -> None:
        self.kaldi, self.name, self.sizes, self.folder = kaldi, name, sizes, f"exp/{name}"
        self.path = kaldi.root / self.folder
        self.path.mkdir(parents=True)
        shutil.copy(kaldi.root / LANG / "phones.txt", self.path)
        self.model, self.tree, self.alignments, self.graphs = (
            f"{self.folder}/{file}" for file in ("final.mdl", "tree", "ali.ark", "graphs.ark")
        )
        self.features = ""

    def start_flat(self) -> None:
        self.features = self.kaldi.features(self.folder, _DATA)
        self.kaldi(
            f"gmm-init-mono --shared-phones={LANG}/phones/sets.int --train-feats={self.features} "
            f"{LANG}/topo 39 {self.model} {self.tree}"
        )
        self._compile_graphs()
        self.kaldi(f"align-equal-compiled ark:{self.graphs} {self.features} ark:{self.alignments}")

    def start_from(self, source: "_Stage") -> None:
        kaldi, folder, phones = self.kaldi, self.folder, f"{LANG}/phones"
        if self.name != "tri1":
            (self.path / "splice_opts").write_text("--left-context=3 --right-context=3\n")
        if self.name == "tri2":
            spliced = f"'ark:{kaldi.in_context(folder, _DATA)} |'"
            kaldi(source._posteriors(), f"acc-lda {source.model} {spliced} ark,s,cs:- {folder}/acc")
            kaldi(f"est-lda --dim=40 {folder}/final.mat {folder}/acc")
        elif self.name == "tri3":
            shutil.copy(source.path / "final.mat", self.path)
        self.features = kaldi.features(folder, _DATA)
        statistics, aligned = f"{folder}/tree.acc", f"ark:{source.alignments}"
        kaldi(
            f"acc-tree-stats --ci-phones={kaldi.read(f'{phones}/context_indep.csl')} "
            f"{source.model} {self.features} {aligned} {statistics}"
        )
        questions = kaldi(f"cluster-phones {statistics} {phones}/sets.int -")
        (self.path / "asked").write_text(questions + kaldi.read(f"{phones}/extra_questions.int"))
        kaldi(f"compile-questions {LANG}/topo {folder}/asked {folder}/questions")
        kaldi(
            f"build-tree --max-leaves={self.sizes.leaves} {statistics} {phones}/roots.int "
            f"{folder}/questions {LANG}/topo {self.tree}"
        )
        kaldi(f"gmm-init-model {self.tree} {statistics} {LANG}/topo {self.model}")
        models = f"{source.model} {self.model} {self.tree}"
        kaldi(f"convert-ali {models} {aligned} ark:{self.alignments}")
        self._compile_graphs()

    def iterate(self) -> None:
        kaldi, model, statistics = self.kaldi, self.model, f"{self.folder}/acc"
        for done in range(1, self.sizes.iterations + 1):
            if done > 1 and (self.name == "mono" or done % 5 == 0):
                kaldi(
                    f"gmm-align-compiled {_SCALES} --beam=10 --retry-beam=40 {model} "
                    f"ark:{self.graphs} {self.features} ark:{self.alignments}"
                )
            if done in (2, 4, 6) and self.name == "tri2":
                self._estimate_mllt()
            if done in (2, 4, 6) and self.name == "tri3":
                self._estimate_fmllr()
            kaldi(f"gmm-acc-stats-ali {model} {self.features} ark:{self.alignments} {statistics}")
            most = self.sizes.gaussians // (3 if self.name == "mono" else 1)
            count = min(most, most * done * 4 // (3 * self.sizes.iterations))
            kaldi(f"gmm-est --mix-up={count} --power=0.25 {model} {statistics} {model}")
        if self.name == "tri3":
            both = f"{self.features} {kaldi.features(self.folder, _DATA)}"
            kaldi(
                f"ali-to-post ark:{self.alignments} ark:-",
                f"gmm-acc-stats-twofeats {model} {both} ark,s,cs:- -",
                f"gmm-est --remove-low-count-gaussians=false {model} - {self.folder}/final.alimdl",
            )

    def _compile_graphs(self) -> None:
        inputs = f"{self.tree} {self.model} {LANG}/L.fst ark:{_DATA}/text.int"
        self.kaldi(f"compile-train-graphs {inputs} ark:{self.graphs}")

    def _posteriors(self) -> str:
        """A pipe that gives those of speech."""
        speech = self.kaldi.weigh_silence(0, self.model)
        return f"ali-to-post ark:{self.alignments} ark:- | {speech}"

    def _estimate_mllt(self) -> None:
        kaldi, folder, model = self.kaldi, self.folder, self.model
        kaldi(self._posteriors(), f"gmm-acc-mllt {model} {self.features} ark,s,cs:- {folder}/acc")
        kaldi(f"est-mllt {folder}/mllt {folder}/acc")
        kaldi(f"gmm-transform-means {folder}/mllt {model} {model}")
        kaldi(f"compose-transforms {folder}/mllt {folder}/final.mat {folder}/final.mat")
        self.features = kaldi.features(folder, _DATA)

    def _estimate_fmllr(self) -> None:
        kaldi, model, fmllr = self.kaldi, self.model, f"ark:{self.folder}/trans.1"
        unadapted = kaldi.features(self.folder, _DATA)
        kaldi(
            self._posteriors(),
            f"gmm-post-to-gpost {model} {self.features} ark:- ark:-",
            f"gmm-est-fmllr-gpost --spk2utt=ark:{_DATA}/spk2utt {model} {unadapted} "
            f"ark,s,cs:- {fmllr}",
        )
        self.features = kaldi.features(self.folder, _DATA, fmllr)
