"""From a model's inputs to lattices and words, with whatever passes the model adapts by."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.interface import FirstPass, Scored
from asrkit.decoding.class_rescoring import ClassRescorer
from asrkit.decoding.search_space import SearchSpace, load_search_space
from asrkit.decoding.transcript import Transcript, read_transcript
from asrkit.errors import AsrkitError, require
from asrkit.features.batch import Batch
from asrkit.g2p.spelling import Speller, speller_of
from asrkit.graph.classes.tags import Tagger, has_tags
from asrkit.graph.graph import Graph
from asrkit.graph.numbering import is_loop
from asrkit.kernels.parallel import ordered_map, pipelined
from asrkit.lang.terms import FIRST_PHONE
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import Lattice, WordLattice
from asrkit.lattice.rescoring import rescore_lm
from asrkit.lattice.words.alignment import WordAligner
from asrkit.lm.lookup import LmTable, read_lm_table
from asrkit.model.folder import load_search
from asrkit.model.model import Model
from asrkit.seam import Posteriors, Scores
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.search.engine import DecodeOptions, Engine
from asrkit.search.native import NativeEngine
from asrkit.search.on_the_fly import LmDifference
from asrkit.search.rescoring import KeptLattices
from asrkit.search.tree.engine import TreeEngine
from asrkit.search.tree.prefix_tree import build_tree

Item = TypeVar("Item")
# Paths further behind than this have too little posterior to move a transform.
_ADAPTATION_LATTICE_BEAM = 4.0


class Rescoring(NamedTuple):
    """A larger language model, which rescores the lattices or guides the search itself."""

    lm: LmTable | ClassRescorer
    on_the_fly: bool = False

    def __call__(self, lattice: WordLattice) -> WordLattice:
        return rescore_lm(lattice, self.lm) if isinstance(self.lm, LmTable) else self.lm(lattice)

    @classmethod
    def read(cls, arpa: Path, space: SearchSpace, on_the_fly: bool = False) -> "Rescoring":
        if space.classes and space.has_terms:
            require(
                space.lm is not None,
                "a grammar with classes or rejection cannot be rescored. Leave out the rescoring.",
            )
            require(
                not on_the_fly,
                "classes and unknown words cannot be rescored on the fly. Leave that setting out, "
                "and the lattices are rescored.",
            )
            assert space.lm is not None
            return cls(ClassRescorer(arpa, space.classes, space.lm))
        require(
            space.lm is not None or not on_the_fly,
            "on-the-fly decoding needs the n-gram model that the graph was built from, and "
            "this graph comes with none. Make one with `asrkit graph build`, or only rescore.",
        )
        return cls(read_lm_table(arpa, space.language.lexicon), on_the_fly)


class SearchedBatch(NamedTuple):
    """A batch after its last pass. `lattices` has one for each utterance, or None."""

    lattices: Iterable[Lattice | None]
    outcome: Outcome


class Decoder:
    """A model with a search space. It holds no state of any utterance, so threads may share it.

    Attributes:
        graph: HCLG or the prefix tree, with the word penalty on its arcs.
    """

    def __init__(
        self,
        model: Model,
        space: SearchSpace,
        config: SearchConfig,
        rescoring: Rescoring | None = None,
    ) -> None:
        check_search(space, config, rescoring)
        self.model, self.space, self.config, self.rescoring = model, space, config, rescoring
        self.acoustic = model.acoustic.in_precision(config.precision)
        if space.graph is None or config.prefix_tree:
            graph, self._engine = _prefix_tree(model, space, config)
        else:
            graph = _as_searched(space.graph, space, config)
            self._engine = find_engine(config, model.device)
        self.graph, self.last_engine = graph, self._engine
        if rescoring is not None and rescoring.on_the_fly:
            assert space.lm is not None and isinstance(rescoring.lm, LmTable)
            self.last_engine = NativeEngine(LmDifference(space.lm, rescoring.lm))
        self.options = DecodeOptions(
            1 / config.lm_weight, config.beam, config.lattice_beam, config.max_active
        )
        first_beam = config.adaptation_beam
        if space.is_grammar:  # a narrow pass saves little
            first_beam = max(first_beam, config.beam)
        self._narrow = self.options._replace(beam=first_beam, lattice_beam=_ADAPTATION_LATTICE_BEAM)
        self._aligner = WordAligner(space.decoded_language, model.transitions, model.loop_scale)

    @classmethod
    def stored_with(cls, model: Model, folder: Path, **settings: object) -> "Decoder | None":
        """The decoder of a model's folder, if that has a search space, with other `settings`."""
        if (space := load_search_space(folder, model)) is None:
            return None
        return cls(model, space, load_search(folder).changed(**settings))

    @cached_property
    def header(self) -> LatticeHeader:
        """The header of the lattices that `search` finds, whose frames include the margins."""
        lead = self.plain_header.lead_seconds - self.acoustic.margin * self.acoustic.frame_seconds
        return replace(self.plain_header, lead_seconds=lead)

    @cached_property
    def plain_header(self) -> LatticeHeader:
        """The header for scores without margins, such as the model gives as a module."""
        weighting = Weighting(self.config.lm_weight, self.config.word_penalty)
        language, seconds = self.space.decoded_language, self.acoustic.frame_seconds
        lead = self.model.extractor.config.lead_seconds
        header = LatticeHeader.of(language, self.model.transitions, seconds, weighting)
        return replace(header, lead_seconds=lead, confidence_scale=self.acoustic.confidence_scale)

    @cached_property
    def tagger(self) -> Tagger | None:
        classes = self.space.classes
        return Tagger(classes.outlines) if classes and has_tags(classes.outlines) else None

    @cached_property
    def speller(self) -> Speller | None:
        terms = self.header.terms.values()
        has_unknown = any(term.role == FIRST_PHONE and term.is_shown for term in terms)
        return speller_of(self.space.language) if has_unknown else None

    @property
    def takes_whole_recordings(self) -> bool:
        """A grammar, or a user's own graph, may describe all that one says, which fits no piece."""
        return self.space.is_own_graph or self.space.is_grammar

    @cached_property
    def takes_stretches(self) -> bool:
        """Whether a very long recording may be divided, which bounds the memory."""
        return not self.takes_whole_recordings or is_loop(self.graph)

    def scores(self, inputs: Batch) -> Scored:
        """The scores for the last pass, after any passes that adaptation needs."""
        return self.acoustic.scores(inputs, self._first_pass())

    def _first_pass(self) -> FirstPass:
        first = FirstPass(self.posteriors, self.model.silence_pdfs, self.config.adaptation_passes)
        if self.acoustic.prefers_rescoring:
            kept = KeptLattices(self._engine, self.graph, self._narrow)
            first = first._replace(find=kept.search, rescore=kept.rescore)
        return first

    def search(self, inputs: Batch) -> SearchedBatch:
        """All passes. A CPU finds the lattices as they are read; a GPU is done with them now."""
        scored = self.acoustic.recognition_scores(inputs, self._first_pass())
        lattices = self.lattices(scored.scores)
        is_lazy = self.model.device.type == "cpu"
        return SearchedBatch(lattices if is_lazy else list(lattices), scored.outcome)

    def search_all(
        self, load: Callable[[Item], Batch], items: Sequence[Item]
    ) -> Iterator[SearchedBatch]:
        """A GPU searches each batch while the host loads the next and makes words of the last."""
        if self.model.device.type == "cpu":
            return map(self.search, map(load, items))
        return pipelined(load, self.search, items)

    def posteriors(self, scores: Scores) -> Posteriors:
        """The posteriors of a narrow search, which is enough to adapt by."""
        return self._engine.posteriors(self.graph, scores, self._narrow)

    def lattices(self, scores: Scores) -> Iterator[Lattice | None]:
        return self.last_engine.decode(self.graph, scores, self.options)

    def word_lattices(self, scores: Scores) -> Iterator[WordLattice | None]:
        return ordered_map(self.into_words, self.lattices(scores))

    def into_words(self, lattice: Lattice | None) -> WordLattice | None:
        """The word lattice. Its scores are without the penalty, which whoever reads it applies."""
        if lattice is None:
            return None
        words = self._aligner(lattice, self.config.lm_weight, self.config.lattice_beam)
        if penalty := self.config.word_penalty:
            refunds = (penalty * (words.words > 0)).astype(words.lm_scores.dtype)
            words = replace(words, lm_scores=words.lm_scores + refunds)
        # Also after a search on the fly, where a path may have backed off without need.
        return words if self.rescoring is None else self.rescoring(words)

    def transcript(
        self, lattice: Lattice | None, utterance: Utterance, alternatives: int = 0
    ) -> Transcript | None:
        """The best words, or None without a lattice. `utterance` counts frames of input."""
        if (words := self.into_words(lattice)) is None:
            return None
        utterance = utterance.subsampled(self.acoustic.subsampling)
        return read_transcript(
            self.header, utterance, words, self.tagger, self.speller, alternatives
        )


def no_search_space(folder: Path) -> AsrkitError:
    return AsrkitError(
        f"{folder}: this model has no decoding graph. Give `asrkit transcribe` what may be said, "
        "with --lm ARPA, --text FILE or --grammar FILE. In Python, call with_lm, with_text or "
        "with_grammar. A recipe leaves one in each stage that decodes, if it has a language model "
        "(lm=FILE)."
    )


def check_search(space: SearchSpace, config: SearchConfig, rescoring: Rescoring | None) -> None:
    """Refuse settings that cannot search this space."""
    require(
        space.graph is not None or config.prefix_tree or config.backend == "auto",
        f"this model has no graph for the backend {config.backend}. Choose auto or tree, or make "
        "one with `asrkit graph build`.",
    )
    require(
        space.lm is not None or not config.prefix_tree,
        "the tree engine needs an n-gram model, and this graph comes with none. "
        "Give one with --lm FILE, or choose another backend.",
    )
    if rescoring is not None and rescoring.on_the_fly:
        check_on_the_fly(replace(config, prefix_tree=config.prefix_tree or space.graph is None))


def check_on_the_fly(config: SearchConfig) -> None:
    require(
        config.backend in ("auto", "native") and not config.prefix_tree,
        "only the native engine applies a language model on the fly. "
        'Choose the backend "auto" or "native", or rescore the lattices instead.',
    )


def _as_searched(graph: Graph, space: SearchSpace, config: SearchConfig) -> Graph:
    """With the penalties on its arcs, and one word for all the phones of an unknown word."""
    if space.classes and (language := space.classes.language).begins_unknown.any():
        graph = replace(graph, words=language.lattice_words[graph.words])
        if config.unknown_cost:
            costs = config.unknown_cost * language.begins_unknown
            costs[list(language.fillers)] = 0  # as rejected speech is
            graph = graph.with_scores(graph.scores - costs[graph.words])
    penalty = config.word_penalty
    return graph.with_scores(graph.scores - penalty * (graph.words > 0)) if penalty else graph


def _prefix_tree(model: Model, space: SearchSpace, config: SearchConfig) -> tuple[Graph, Engine]:
    assert space.lm is not None
    classes = space.classes.closed() if space.classes else {}
    classes = {word: graph for word, graph in classes.items() if word < len(space.lm.symbols)}
    language, transitions = space.decoded_language, model.transitions
    tree, looks_ahead = space.tree, config.look_ahead
    if tree is None or not looks_ahead:
        tree = build_tree(language, transitions, model.loop_scale, space.lm, classes, looks_ahead)
    tree = tree._replace(graph=_as_searched(tree.graph, space, config))
    return tree.graph, TreeEngine(tree, transitions.num_pdfs, config.word_beam_share)
