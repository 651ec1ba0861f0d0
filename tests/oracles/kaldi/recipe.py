"""A recipe's folder as Kaldi leaves it, made and used by ports of Kaldi in the peers' process.

Transition ids, the tree's file, HCLG, MFCCs, log-likelihoods and the search are the ports' own.
What Kaldi does in scripts or the ports lack is done here: L, CMVN, deltas and splicing.
"""

import math
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.gmm import acoustic_model, log_sum
from benchmarks.peers.process import libraries
from benchmarks.peers.transitions import Topology, topology_text
from benchmarks.tasks import Mixture
from tests.oracles.kaldi.objects import EventMap, Writer, put_binary_transitions, put_gmms, put_tree

LOOP_SCALE, LM_WEIGHT = 0.1, 12.0
SYSTEM, GRAPH, LANG = "exp/gmm", "exp/gmm/graph", "data/lang"
VECTOR_HCLG = f"{GRAPH}/vector.fst"  # beside kaldi-hmm-gmm, kaldifst cannot read a const one


class System(NamedTuple):
    phones: list[str]  # from id 1 on; the first is for pauses
    silences: list[str]
    topologies: list[Topology]  # of those phones
    tree: tuple[int, int, EventMap]
    counts: np.ndarray  # of each transition id, to train the probabilities on
    lexicon: list[tuple[str, float, list[str]]]
    grammar: str  # as fstcompile reads it, with #0 on back-off arcs
    models: dict[str, list[Mixture]]  # by the name of the file
    matrix: np.ndarray | None  # after splicing; deltas are used if there is none
    splice: int = 4
    sample_rate: int = 16000
    use_energy: bool = False
    normalize_variance: bool = False


class Decoded(NamedTuple):
    features: np.ndarray  # [frames, dim]
    log_likelihoods: dict[str, np.ndarray]  # [frames, pdfs] of every `step`th frame, by model
    words: list[list[str]]  # with the last of the models


def write_recipe(system: System, root: Path, is_binary: bool) -> None:
    for folder in "conf", GRAPH, f"{LANG}/phones":
        (root / folder).mkdir(parents=True)
    settings = {"use-energy": system.use_energy, "sample-frequency": system.sample_rate}
    options = "".join(f"--{name}={value}  # as trained\n" for name, value in settings.items())
    (root / "conf/mfcc.conf").write_text(options.lower() + "--dither=0\n")
    tree, transitions = _hmms(system)
    _write_system(system, tree, transitions, root / SYSTEM, is_binary)
    lexicon, grammar, symbols = _write_lang(system, root / LANG, is_binary)
    graph = _make_graph(lexicon, grammar, symbols, tree, transitions)
    _write_fst(libraries().fst.StdConstFst(graph), root / GRAPH / "HCLG.fst", is_binary)
    graph.write(str(root / VECTOR_HCLG))
    for name, folder in ("words.txt", GRAPH), ("phones.txt", SYSTEM):
        (root / folder / name).write_bytes((root / LANG / name).read_bytes())


def decode(
    system: System, root: Path, waveforms: list[np.ndarray], speakers: np.ndarray, step: int
) -> Decoded:
    """As decode.sh does."""
    hmm_gmm, transitions = libraries().hmm_gmm, _hmms(system)[1]
    features, scores = _features(system, waveforms, speakers), {}
    for name, mixtures in system.models.items():
        model, frames = acoustic_model(mixtures), np.concatenate(features)[::step]
        gmms = map(model.get_pdf, range(model.num_pdfs))
        scores[name] = np.column_stack([log_sum(g.log_likelihoods_matrix(frames)) for g in gmms])
    graph, names = libraries().fst.StdVectorFst.read(str(root / VECTOR_HCLG)), _words(system)
    config = hmm_gmm.LatticeFasterDecoderConfig(
        beam=13.0, max_active=7000, lattice_beam=6.0, determinize_lattice=False
    )
    decoder, words = hmm_gmm.LatticeFasterDecoderStdVectorFst(graph, config), []
    for each in features:
        scaled = hmm_gmm.DecodableAmDiagGmmScaled(model, transitions, each, 1 / LM_WEIGHT)
        found = hmm_gmm.decode_utterance_lattice_faster(decoder, scaled, transitions, "", True)
        words.append([names[word] for word in found[2]])
    return Decoded(np.concatenate(features), scores, words)


def _hmms(system: System) -> tuple[Any, Any]:
    hmm_gmm, topology = libraries().hmm_gmm, libraries().hmm_gmm.HmmTopology()
    topology.read(topology_text([(), *system.topologies]))
    # Unpickling is the only way to have it read a tree.
    tree = hmm_gmm.ContextDependency.__new__(hmm_gmm.ContextDependency)
    content = put_tree(Writer(is_binary=True), *system.tree).content
    tree.__setstate__((np.frombuffer(content, np.int8).tolist(),))
    transitions = hmm_gmm.TransitionModel(tree, topology)
    counts = np.resize(system.counts, transitions.num_transition_ids + 1)
    transitions.mle_update(counts, hmm_gmm.MleTransitionUpdateConfig())
    return tree, transitions


def _write_system(system: System, tree: Any, hmms: Any, folder: Path, is_binary: bool) -> None:
    tree.write(is_binary, str(folder / "tree"))
    for name, mixtures in system.models.items():
        writer = Writer(is_binary)
        if is_binary:
            put_binary_transitions(writer, hmms, system.topologies)
        else:
            writer.put(str(hmms))
        put_gmms(writer, acoustic_model(mixtures))
        (folder / name).write_bytes(writer.file())
    (folder / "cmvn_opts").write_text("--norm-vars=true" * system.normalize_variance + "\n")
    if system.matrix is not None:
        (folder / "final.mat").write_bytes(Writer(is_binary).put(system.matrix).file())
        sides = f"--left-context={system.splice} --right-context={system.splice}\n"
        (folder / "splice_opts").write_text(sides)


def _words(system: System) -> list[str]:
    """In another order than asrkit's."""
    return ["<eps>", *sorted({entry[0] for entry in system.lexicon})[::-1], "#0", "<s>", "</s>"]


def _write_lang(system: System, folder: Path, is_binary: bool) -> tuple[Any, Any, list[int]]:
    """Returns L with disambiguation symbols, G, and the ids of those symbols."""
    fst, most = libraries().fst, max(Counter(tuple(e[2]) for e in system.lexicon).values())
    phones = ["<eps>", *system.phones, *(f"#{number}" for number in range(most + 2))]
    for name, symbols in ("phones.txt", phones), ("words.txt", _words(system)):
        (folder / name).write_text("".join(f"{s} {i}\n" for i, s in enumerate(symbols)))
    (folder / "phones/silence.txt").write_text("\n".join(system.silences) + "\n")
    (folder / "phones/optional_silence.txt").write_text(system.phones[0] + "\n")
    (folder / "topo").write_text(topology_text([(), *system.topologies]))
    sounds, words = (
        fst.SymbolTable.read_text(str(folder / name)) for name in ("phones.txt", "words.txt")
    )
    plain, marked = (
        fst.compile(_lexicon_text(system, last), isymbols=sounds, osymbols=words)
        for last in ([], phones[-1:])
    )
    grammar = fst.compile(system.grammar, isymbols=words, osymbols=words)
    _write_fst(plain, folder / "L.fst", is_binary)
    _write_fst(grammar, folder / "G.fst", is_binary)
    return marked, grammar, list(range(len(system.phones) + 1, len(phones)))


def _lexicon_text(system: System, after_pause: list[str]) -> str:
    """State 1 is between words, and 2 before a pause. Given a symbol, each word gets one too."""
    half, seen, free = math.log(2), Counter[tuple[str, ...]](), 3
    lines = [f"0 1 <eps> <eps> {half}", f"0 2 <eps> <eps> {half}", "1"]
    chains = [(2, "<eps>", 0.0, [system.phones[0], *after_pause], [1])]
    for word, probability, phones in system.lexicon:
        seen[tuple(phones)] += 1
        symbol = [f"#{seen[tuple(phones)]}"] * len(after_pause)
        chains.append((1, word, half - math.log(probability), phones + symbol, [1, 2]))
    for state, word, cost, phones, ends in chains:
        for phone in phones[:-1]:
            lines.append(f"{state} {free} {phone} {word} {cost}")
            state, word, cost, free = free, "<eps>", 0.0, free + 1
        lines += [f"{state} {end} {phones[-1]} {word} {cost}" for end in ends]
    return "\n".join(lines + ["1 1 #0 #0"] * len(after_pause))


def _make_graph(lexicon: Any, grammar: Any, symbols: list[int], tree: Any, hmms: Any) -> Any:
    """The steps of mkgraph.sh, but for pushing weights and removing epsilons."""
    fst, hmm_gmm = libraries().fst, libraries().hmm_gmm

    def composed(left: Any, right: Any) -> Any:
        fst.arcsort(left, "olabel")
        return fst.StdVectorFst(fst.compose(left, right))

    graph = composed(lexicon, grammar)
    fst.determinize_star(graph, use_log=True)
    fst.minimize_encoded(graph)
    graph, windows = fst.compose_context(symbols, tree.context_width, tree.central_position, graph)
    models, symbols = hmm_gmm.get_h_transducer(windows, tree, hmms, hmm_gmm.HTransducerConfig())
    graph = composed(models, graph)
    fst.determinize_star(graph, use_log=True)
    kept = [f"0 0 {label} {label}" for label in range(1, hmms.num_transition_ids + 1)]
    graph = composed(fst.compile("\n".join([*kept, *(f"0 0 0 {s}" for s in symbols), "0"])), graph)
    fst.minimize_encoded(graph)
    return hmm_gmm.add_self_loops(LOOP_SCALE, [], True, hmms, graph)


def _write_fst(graph: Any, path: Path, is_binary: bool) -> None:
    if is_binary:
        graph.write(str(path))
    else:
        path.write_text(graph.to_str(fst_field_separator="\t"))


def _features(system: System, waveforms: list[np.ndarray], speakers: np.ndarray) -> list[Any]:
    fbank, options, cepstra = libraries().fbank, libraries().fbank.MfccOptions(), []
    options.frame_opts.samp_freq, options.frame_opts.dither = system.sample_rate, 0.0
    options.mel_opts.num_bins, options.use_energy = 23, system.use_energy
    for waveform in waveforms:
        mfcc = fbank.OnlineMfcc(options)
        mfcc.accept_waveform(system.sample_rate, (32768 * waveform).tolist())
        mfcc.input_finished()
        cepstra.append(np.array([mfcc.get_frame(t) for t in range(mfcc.num_frames_ready)], float))
    features = []
    for frames, speaker in zip(cepstra, speakers, strict=True):
        said = np.concatenate([cepstra[index] for index in np.flatnonzero(speakers == speaker)])
        frames = (frames - said.mean(0)) / (said.std(0) if system.normalize_variance else 1)
        features.append(_in_context(system, frames).astype(np.float32))
    return features


def _in_context(system: System, frames: np.ndarray) -> np.ndarray:
    reach, matrix = 4 if system.matrix is None else system.splice, system.matrix
    around = np.arange(len(frames))[:, None] + np.arange(-reach, reach + 1)
    spliced = frames[around.clip(0, len(frames) - 1)].reshape(len(frames), -1)
    if matrix is None:
        slope = np.arange(-2, 3) / 10
        filters = [np.eye(9)[4], np.pad(slope, 2), np.convolve(slope, slope)]
        matrix = np.kron(filters, np.eye(frames.shape[1]))
    return np.column_stack([spliced, np.ones(len(frames))])[:, : matrix.shape[1]] @ matrix.T
