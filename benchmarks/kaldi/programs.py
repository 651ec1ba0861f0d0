"""Kaldi's own programs, run in a recipe's folder to make features and graphs, and to decode.

The folder has `data/train`, `data/test` and `data/lang`. A system is a folder within it.
"""

import os
import shutil
import subprocess
from pathlib import Path

import kaldiio
import numpy as np

NO_KALDI = (
    "Kaldi's programs were not found. Put them on PATH, or name their folder in KALDI_BIN. "
    "To install them: micromamba create --prefix ./.kaldi --channel conda-forge 'kaldi=*=cpu*'"
)
LANG = "data/lang"

Sentences = dict[str, list[str]]


def _search_path() -> str:
    folders = [Path(os.environ["KALDI_BIN"]).resolve()] if os.environ.get("KALDI_BIN") else []
    return os.pathsep.join([*map(str, folders), os.environ["PATH"]])


def has_kaldi() -> bool:
    return shutil.which("gmm-latgen-faster", path=_search_path()) is not None


class Kaldi:
    def __init__(self, root: Path) -> None:
        self.root = root

    def __call__(self, *commands: str) -> str:
        """Runs the commands as one pipe, and returns what it prints."""
        limits = {"PATH": _search_path(), "LC_ALL": "C", "OPENBLAS_NUM_THREADS": "1"}
        line = ["bash", "-o", "pipefail", "-c", " | ".join(commands)]
        done = subprocess.run(
            line, cwd=self.root, env=os.environ | limits, capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{line[-1]}\n{done.stderr[-2000:]}")
        return done.stdout

    def read(self, name: str) -> str:
        path = self.root / name
        return path.read_text("utf-8").strip() if path.exists() else ""

    def table(self, name: str) -> dict[str, np.ndarray]:
        return dict(kaldiio.load_ark(str(self.root / name)))

    def words(self, table: str, symbols: str) -> Sentences:
        """Of a table of word ids in text form."""
        names = {number: word for word, number in map(str.split, self.read(symbols).splitlines())}
        rows = map(str.split, self.read(table).splitlines())
        return {name: [names[number] for number in numbers] for name, *numbers in rows}

    def compute_cepstra(self, data: str, config: str) -> None:
        self(f"compute-mfcc-feats --config={config} scp:{data}/wav.scp ark:{data}/mfcc.ark")
        self(f"compute-cmvn-stats --spk2utt=ark:{data}/spk2utt ark:{data}/mfcc.ark ark:{data}/cmvn")

    def in_context(self, system: str, data: str) -> str:
        """A pipe that gives normalised cepstra, spliced or with deltas."""
        splice = self.read(f"{system}/splice_opts")
        deltas = self.read(f"{system}/delta_opts")
        return (
            f"apply-cmvn {self.read(f'{system}/cmvn_opts')} --utt2spk=ark:{data}/utt2spk "
            f"ark:{data}/cmvn ark:{data}/mfcc.ark ark:- | "
            f"{f'splice-feats {splice}' if splice else f'add-deltas {deltas}'} ark:- ark:-"
        )

    def features(self, system: str, data: str, fmllr: str = "") -> str:
        """Writes the features that a system scores, and returns their specifier."""
        steps = [self.in_context(system, data)]
        if (self.root / system / "final.mat").exists():
            steps.append(f"transform-feats {system}/final.mat ark:- ark:-")
        if fmllr:
            steps.append(f"transform-feats --utt2spk=ark:{data}/utt2spk {fmllr} ark:- ark:-")
        table = f"ark:{data}/{'adapted' if fmllr else 'unadapted'}.ark"
        self(*steps, f"copy-feats ark:- {table}")
        return table

    def weigh_silence(self, weight: float, model: str) -> str:
        silences = self.read(f"{LANG}/phones/silence.csl")
        return f"weight-silence-post {weight} {silences} {model} ark:- ark:-"

    def make_grammar(self, arpa: Path) -> None:
        symbols = f"--disambig-symbol=#0 --read-symbol-table={LANG}/words.txt"
        self(f"arpa2fst {symbols} '{arpa.resolve()}' {LANG}/G.fst")

    def make_graph(self, system: str) -> None:
        """The usual construction of HCLG, with pushed weights and reordered self-loops."""
        graph, model = f"{system}/graph", f"{system}/final.mdl"
        (self.root / graph).mkdir(exist_ok=True)
        shutil.copy(self.root / LANG / "words.txt", self.root / graph)
        tree = dict(map(str.split, self(f"tree-info {system}/tree").splitlines()))
        self(
            f"fsttablecompose {LANG}/L_disambig.fst {LANG}/G.fst",
            "fstdeterminizestar --use-log=true | fstminimizeencoded | fstpushspecial",
            f"fstcomposecontext --context-size={tree['context-width']} "
            f"--central-position={tree['central-position']} "
            f"--read-disambig-syms={LANG}/phones/disambig.int {graph}/contexts",
            f"fstarcsort --sort_type=ilabel - {graph}/CLG.fst",
        )
        marks = f"{graph}/disambig_tid.int"
        inputs = f"{graph}/contexts {system}/tree {model}"
        self(f"make-h-transducer --disambig-syms-out={marks} {inputs} {graph}/H.fst")
        self(
            f"fsttablecompose {graph}/H.fst {graph}/CLG.fst | fstdeterminizestar --use-log=true",
            f"fstrmsymbols {marks} | fstrmepslocal | fstminimizeencoded",
            f"add-self-loops --self-loop-scale=0.1 --reorder=true {model}",
            f"fstconvert --fst_type=const - {graph}/HCLG.fst",
        )

    def decode(self, system: str, lm_weight: float, beam: float, penalty: float = 0) -> Sentences:
        """Of the test set. A SAT system decodes three times, with fMLLR estimated in between."""
        scale, data = f"--acoustic-scale={1 / lm_weight}", "data/test"
        final, first = f"{system}/final.mdl", f"{system}/final.alimdl"
        lattices, fmllr = f"ark:{system}/lat.1", f"ark:{system}/test.trans"
        scored = unadapted = self.features(system, data)
        models = [first, final, final] if (self.root / first).exists() else [final]
        for number, model in enumerate(models, 1):
            self(
                f"gmm-latgen-faster {scale} --beam={beam} --lattice-beam=6 --max-active=7000 "
                f"--allow-partial=true {model} {system}/graph/HCLG.fst {scored} {lattices}"
            )
            if number < len(models):
                self(
                    f"lattice-to-post {scale} {lattices} ark:- | {self.weigh_silence(0.01, model)}",
                    f"gmm-post-to-gpost {model} {scored} ark:- ark:-",
                    f"gmm-est-fmllr-gpost --spk2utt=ark:{data}/spk2utt {final} {unadapted} "
                    f"ark,s,cs:- {fmllr}",
                )
                scored = self.features(system, data, fmllr)
        return self.best_words(lattices, f"{system}/graph/words.txt", lm_weight, penalty)

    def best_words(self, lattices: str, words: str, lm_weight: float, penalty: float) -> Sentences:
        self(
            f"lattice-add-penalty --word-ins-penalty={penalty} '{lattices}' ark:-",
            f"lattice-best-path --acoustic-scale={1 / lm_weight} ark:- ark,t:best.txt",
        )
        return self.words("best.txt", words)
