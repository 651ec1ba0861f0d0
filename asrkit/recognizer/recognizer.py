"""The public way to use a trained model."""

import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, overload

import torch

from asrkit.decoding.decoder import Decoder, Rescoring, open_decoder
from asrkit.decoding.transcript import Transcript
from asrkit.decoding.user_graphs import check_graph, compile_grammar
from asrkit.decoding.words import DEFAULT_LIMIT, with_entries, with_words
from asrkit.devices import find_device
from asrkit.errors import AsrkitError, require
from asrkit.graph.classes.compiling import Request
from asrkit.graph.graph import Graph
from asrkit.graph.k2_fsa import Fsa, from_k2, to_k2
from asrkit.lm.grammars import read_automaton
from asrkit.lm.grammars.lists import list_of
from asrkit.lm.lookup import read_lm_table
from asrkit.model.folder import load_model
from asrkit.model.model import Model
from asrkit.model.ready import find_model
from asrkit.recognizer.alignment.aligner import Aligner
from asrkit.recognizer.alignment.result import Alignment
from asrkit.recognizer.streaming.live_model import LiveModel
from asrkit.recognizer.streaming.stream import Stream
from asrkit.recognizer.transcription import transcribe_or_raise
from asrkit.search.config import TREE, SearchConfig
from asrkit.speech.audio import Audio
from asrkit.speech.channels import Channel
from asrkit.speech.sources import is_several, open_sources


class _NoDecoder(NamedTuple):
    """A model without a decoding graph, which can still align."""

    model: Model
    config: SearchConfig
    folder: Path


class _Filled(NamedTuple):
    """A model as it was built, and the entries that its slots have been given since."""

    model: Model
    request: Request


class Recognizer:
    """A model, loaded once. Make one with `Recognizer.load`. Threads may share it."""

    def __init__(self, _decoder: Decoder | _NoDecoder, _filled: _Filled | None = None, /) -> None:
        self._loaded, self._filled = _decoder, _filled or _Filled(_decoder.model, Request())

    @property
    def _decoder(self) -> Decoder:
        if isinstance(self._loaded, _NoDecoder):
            raise AsrkitError(
                f"{self._loaded.folder}: this model has no decoding graph. Give `asrkit "
                "transcribe` what may be said, with --lm ARPA, --text FILE or --grammar FILE. In "
                "Python, call with_grammar, or load what `asrkit graph build` makes. A recipe "
                "leaves one in each stage that decodes, if it has a language model (lm=FILE)."
            )
        return self._loaded

    @classmethod
    def load(
        cls,
        model: str | os.PathLike[str],
        device: str | torch.device = "cpu",
        *,
        backend: str = "auto",
    ) -> "Recognizer":
        """Open a model folder such as `exp/an4/tri3/model`, or the ready model "en-us".

        `backend` is the engine: "native", "tensor", "k2", "tree", or "auto" for k2 on a GPU.
        Raises `AsrkitError` if the model is bad.
        """
        loaded = load_model(find_model(model), find_device(device))
        if not loaded.can_decode:
            return cls(_NoDecoder(loaded, SearchConfig(backend=backend), Path(model)))
        return cls(open_decoder(loaded, backend))

    @overload
    def transcribe(  # type: ignore[overload-overlap]  # a path or an array is iterable too
        self,
        audio: Audio,
        *,
        sample_rate: int | None = None,
        channel: Channel = "auto",
        jobs: int | None = None,
    ) -> Transcript: ...

    @overload
    def transcribe(
        self,
        audio: Iterable[Audio],
        *,
        sample_rate: int | None = None,
        speakers: Iterable[Hashable] | None = None,
        channel: Channel = "auto",
        jobs: int | None = None,
    ) -> list[Transcript]: ...

    def transcribe(
        self,
        audio: Audio | Iterable[Audio],
        *,
        sample_rate: int | None = None,
        speakers: Iterable[Hashable] | None = None,
        channel: Channel = "auto",
        jobs: int | None = None,
    ) -> Transcript | list[Transcript]:
        """Recognise a file, an array or a tensor of any length, or each in a list of them.

        A file is a path, its bytes, or a file object. `channel` is a number from 0, "mix",
        "separate", or "auto", which keeps channels apart if they carry different speech.
        Arrays and tensors hold integer samples or floats in [-1, 1], and need `sample_rate`.
        `speakers` names the speaker of each in the list, so that one speaker's recordings are
        adapted to together. Lists and long audio take `jobs` threads, or else all cores.
        Raises `AsrkitError` if any audio cannot be read.
        """
        sources = open_sources(audio, sample_rate, speakers)
        self._decoder.model.front_end.extractor.config.require_audio()
        transcripts = transcribe_or_raise(self._decoder, sources, jobs, channel)
        return transcripts if is_several(audio) else transcripts[0]

    def align(
        self, audio: Audio, text: str, *, sample_rate: int | None = None, jobs: int | None = None
    ) -> Alignment:
        """Find when each word of `text`, and each of its phones, is said in audio of any length.

        The other arguments are as for `transcribe`. The model needs no decoding graph. Raises
        `AsrkitError` if the audio cannot be read, or cannot hold the text at all.
        """
        return self._aligner.align_or_raise(audio, text, sample_rate, jobs)

    @cached_property
    def _aligner(self) -> Aligner:
        return Aligner(self._loaded.model, self._loaded.config.backend)

    def stream(self, *, sample_rate: int | None = None, pause: float = 0.5) -> Stream:
        """Open a stream, to recognise audio as it arrives. Any number may be open at once.

        `sample_rate` is that of the chunks, by default the model's. `pause` is the seconds of
        silence that end an utterance, or up to four times that if its words seem unfinished.
        """
        return Stream(self._live_model, sample_rate, pause)

    @cached_property
    def _live_model(self) -> LiveModel:
        return LiveModel(self._decoder)

    def with_grammar(self, grammar: str | os.PathLike[str], *, reject: float = 0.0) -> "Recognizer":
        """A recognizer of the sentences in this file: JSGF, OpenFst's text, or a list of phrases.

        `reject` is the probability that speech is outside the grammar, such as 0.1. A class that
        it names as `$NAME` is left for `with_class` to fill.
        """
        request, path = Request(unknown={None: reject} if reject else {}), Path(grammar)
        model = with_words(
            self._loaded.model, read_automaton(path), str(path), request, DEFAULT_LIMIT
        )
        backend = self._loaded.config.backend
        decoder = open_decoder(model, "auto" if backend == TREE else backend)
        if rescoring := self._lattice_rescoring():
            require(
                not model.has_terms,
                f"{path}: a grammar with classes, unknown words or `reject` cannot be rescored. "
                "Call with_grammar on the recognizer that with_rescoring was called on.",
            )
            decoder = Decoder(model, decoder.given_graph, decoder.config, rescoring)
        return Recognizer(decoder)

    def _lattice_rescoring(self) -> Rescoring | None:
        """This recognizer's rescoring, for another graph. On the fly, it fits only its own."""
        rescoring = None if isinstance(self._loaded, _NoDecoder) else self._loaded.rescoring
        return rescoring and Rescoring(rescoring.lm)

    def with_class(
        self,
        name: str,
        entries: Iterable[str] | Mapping[str, float] | os.PathLike[str],
        *,
        unknown: float = 0.0,
    ) -> "Recognizer":
        """A recognizer whose class `name` has these entries, in place of any that it was given.

        They are phrases, phrases with their weights, or the `Path` of a list or a grammar. New
        words get predicted pronunciations. `unknown` is the share for words that the entries lack.
        """
        decoder, (built, old) = self._decoder, self._filled
        require(
            isinstance(entries, os.PathLike | Iterable) and not isinstance(entries, str | bytes),
            f"the entries of {name} are {entries!r}. Pass a list of phrases, or a pathlib.Path.",
        )
        if isinstance(entries, os.PathLike):
            automaton = read_automaton(Path(entries))
        else:
            automaton = list_of(entries, f"the class {name}")
        automaton.may_guess = True
        shares = {owner: share for owner, share in {**old.unknown, name: unknown}.items() if share}
        request = Request({**old.classes, name: automaton}, shares)
        filled = open_decoder(with_entries(built, request), decoder.config.backend)
        return Recognizer(filled, _Filled(built, request))

    def with_rescoring(
        self, lm: str | os.PathLike[str], *, on_the_fly: bool = False
    ) -> "Recognizer":
        """A recognizer that ranks sentences by this ARPA model, which may be too large for a graph.

        It rescores the lattices, or `on_the_fly` guides the search itself. The words stay the same.
        """
        decoder, model = self._decoder, self._decoder.model
        require(
            not model.has_terms,
            "a model with classes or unknown words cannot be rescored. Give the larger class "
            "model to the tree engine instead: --backend tree --lm FILE.",
        )
        graph_lm = None
        if on_the_fly:
            require(
                model.graph_lm is not None and not decoder.takes_whole_recordings,
                "on-the-fly decoding needs the n-gram model that the graph was built from, and "
                "this graph comes with none. Make one with `asrkit graph build`, or only rescore.",
            )
            graph_lm = model.graph_lm
        rescoring = Rescoring(read_lm_table(Path(lm), model.language.lexicon), graph_lm)
        return Recognizer(Decoder(model, decoder.given_graph, decoder.config, rescoring))

    def word_ids(self) -> dict[str, int]:
        """The label of each word of the lexicon, counted from 1."""
        return {word: i for i, word in enumerate(self._decoder.model.language.lexicon.words, 1)}

    def k2_graph(self) -> Fsa:
        """HCLG as a `k2.Fsa`: labels are `pdf + 1`, with `aux_labels` and `transition_ids`."""
        graph = self._decoder.given_graph
        if graph is None:
            raise AsrkitError('the tree engine has no HCLG. Load the model with backend="native".')
        return to_k2(graph)

    def with_k2_graph(self, graph: Fsa) -> "Recognizer":
        """A recognizer that searches this HCLG, labelled as in `k2_graph`. Label 0 is epsilon."""
        return self._with(check_graph(from_k2(graph), self._decoder.model))

    def with_k2_grammar(self, grammar: Fsa) -> "Recognizer":
        """A recognizer whose language model is this `k2.Fsa`, an acceptor of `word_ids`."""
        return self._with(compile_grammar(from_k2(grammar), self._decoder.model))

    def _with(self, graph: Graph) -> "Recognizer":
        rescoring = self._lattice_rescoring()
        decoder = Decoder(self._decoder.model, graph, self._decoder.config, rescoring)
        return Recognizer(decoder, _Filled(replace(decoder.model, classes=None), Request()))
