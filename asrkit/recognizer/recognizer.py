"""The public way to use a trained model."""

import logging
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.interface import AcousticModel
from asrkit.decoding.compiling import DEFAULT_LIMIT, NO_CLASSES, compile_search_space, fill_classes
from asrkit.decoding.decoder import Decoder, Rescoring, check_search, no_search_space
from asrkit.decoding.k2_graphs import (
    check_graph,
    compile_grammar,
    lattice_fsa,
    plain_grammar,
    plain_lexicon,
    table_grammar,
)
from asrkit.decoding.packed_space import PackedSpace
from asrkit.decoding.search_space import SearchSpace, load_search_space, save_whole
from asrkit.decoding.transcript import Transcript, read_transcript
from asrkit.devices import find_device, to_device
from asrkit.errors import AsrkitError, describe_os_error, require, some_of
from asrkit.graph.classes.compiling import Request, WordClasses
from asrkit.graph.graph import Graph
from asrkit.graph.k2_fsa import Fsa, from_k2, to_k2
from asrkit.graph.training import with_transitions
from asrkit.installation import load_k2
from asrkit.io.outputs import file_digest
from asrkit.kernels.parallel import count_jobs, private_threads
from asrkit.lang.language import Language
from asrkit.lattice.header import Utterance
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.ngram import NgramModel
from asrkit.model.folder import (
    PACKED_LM_FILE,
    PARAMETERS_FILE,
    load_language,
    load_model,
    load_search,
)
from asrkit.model.model import Model
from asrkit.model.ready import find_model
from asrkit.pipeline.new_folder import check_is_ours, replace_files
from asrkit.pipeline.publishing import files_in
from asrkit.recognizer.alignment.aligner import Aligner
from asrkit.recognizer.alignment.forced import force_align, token_graphs
from asrkit.recognizer.alignment.result import Alignment
from asrkit.recognizer.arguments import (
    as_entries,
    as_grammar,
    as_path,
    as_request,
    as_scores,
    as_sentences,
    as_texts,
    seconds_or,
)
from asrkit.recognizer.shared_model import SharedModel
from asrkit.recognizer.streaming.live_model import LiveModel
from asrkit.recognizer.streaming.stream import Stream
from asrkit.recognizer.transcription import transcribe_or_raise
from asrkit.search.backends import choose_backend, find_engine
from asrkit.search.config import TREE, SearchConfig
from asrkit.speech.channels import Channel
from asrkit.speech.sources import Audio, is_several, open_source, open_sources

logger = logging.getLogger(__name__)

Made = TypeVar("Made")
PathName = str | os.PathLike[str]
_IGNORED = -100
_SAVED = ["Recognizer.save"]


class _Parts(NamedTuple):
    """All that a recognizer is. `unfilled` is its space as it was built, before any `entries`."""

    shared: SharedModel
    folder: Path
    trees: dict[str, bool]  # whether a new "lm" or "text" is searched as a prefix tree
    search: SearchConfig
    space: SearchSpace | None = None
    unfilled: SearchSpace | None = None
    entries: Request = NO_CLASSES
    rescoring: Rescoring | None = None
    rescoring_lm: Path | None = None
    packed: PackedSpace | None = None  # what it decodes with if it has no `space`


class Recognizer:
    """A model, loaded once. Make one with `Recognizer.load`. Threads may share it."""

    def __init__(self, _parts: _Parts, /) -> None:
        if _parts.space is not None:
            check_search(_parts.space, _parts.search, _parts.rescoring)
        self._parts, self._lock = _parts, threading.RLock()
        self._made: dict[str, tuple[Model, Any]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Recognizer, (self._parts,)

    @classmethod
    def load(
        cls, model: PathName, device: str | torch.device = "cpu", *, backend: str = "auto"
    ) -> "Recognizer":
        """Open a model folder such as `exp/an4/tri3/model`, or "en-us" or "en-us-large".

        `backend` is the engine: "native", "tensor", "k2", "tree", or "auto" for k2 on a GPU.
        Raises `AsrkitError` if the model is bad.
        """
        folder = find_model(as_path(model, "the model"))
        loaded = load_model(folder, find_device(device))
        space = load_search_space(folder, loaded)
        search = load_search(folder).changed(backend=backend)
        choose_backend(search.backend, loaded.device)
        shared = SharedModel(loaded, file_digest(folder / PARAMETERS_FILE))
        trees = {"lm": search.prefix_tree, "text": backend == TREE}
        packed = None if space else PackedSpace.find(folder, search)
        return cls(_Parts(shared, Path(model), trees, search, space, space, packed=packed))

    def save(self, folder: PathName, *, overwrite: bool = False) -> None:
        """Write a model folder with its present parameters, words and settings.

        It replaces only what `save` wrote, and without `overwrite` only an earlier state of itself.
        """
        out, parts, space = as_path(folder, "the folder"), self._parts, self._parts.space
        if space and space.graph and space.classes and space.classes.ports is None:
            if slots := space.classes.slots:
                logger.warning("%s: the class %s is saved empty for good.", out, some_of(slots))
            space = replace(space, classes=space.classes._replace(slots=()))
        try:
            check_is_ours(out, _SAVED, "folder")
            if not overwrite and (there := file_digest(out / PARAMETERS_FILE)):
                words = set(load_language(out).lexicon.words)
                require(
                    there in parts.shared.stored and words <= set(self._language.lexicon.words),
                    f"{out}: this holds another acoustic model, or words that this one lacks. "
                    "Choose another folder, or pass overwrite=True.",
                )
            with TemporaryDirectory() as scratch:
                save_whole(self._model, space, parts.search, Path(scratch))
                if parts.packed is not None:
                    parts.packed.lm.write(Path(scratch, PACKED_LM_FILE))
                replace_files(out, files_in(Path(scratch)), _SAVED, "folder")
        except OSError as error:
            raise AsrkitError(describe_os_error(error)) from error
        parts.shared.stored.add(file_digest(out / PARAMETERS_FILE))

    @property
    def acoustic_model(self) -> AcousticModel:
        """The model as a `torch.nn.Module` that takes gradients. What is learnt is decoded with."""
        return self._parts.shared.module()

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
        self._decoder.model.extractor.config.require_audio()
        transcripts = transcribe_or_raise(self._decoder, sources, jobs, channel)
        return transcripts if is_several(audio) else transcripts[0]

    def decode(
        self,
        scores: Tensor,
        frames: Tensor | Sequence[int] | None = None,
        *,
        frame_seconds: float | None = None,
        jobs: int | None = None,
    ) -> list[Transcript]:
        """Recognise log-likelihoods [batch, frames, pdfs], such as `acoustic_model` gives.

        `frames` [batch] are the lengths. `frame_seconds` is their step, if not the model's.
        """
        decoder = self._decoder
        given = as_scores(scores, frames, decoder.model)
        header = decoder.plain_header
        if (step := seconds_or(frame_seconds, header.frame_seconds)) != header.frame_seconds:
            header = replace(header, frame_seconds=step, lead_seconds=0.0)
        with private_threads(count_jobs(jobs) if len(given.lengths) > 1 else 1):
            lattices = list(decoder.word_lattices(given))
        empty, whole = Transcript(words=()), Utterance("", "")
        read = partial(
            read_transcript, header, whole, tagger=decoder.tagger, speller=decoder.speller
        )
        return [read(each) if each else empty for each in lattices]

    def align(
        self, audio: Audio, text: str, *, sample_rate: int | None = None, jobs: int | None = None
    ) -> Alignment:
        """Find when each word of `text`, and each of its phones, is said in audio of any length.

        The other arguments are as for `transcribe`. The model needs no decoding graph. Raises
        `AsrkitError` if the audio cannot be read, or cannot hold the text at all.
        """
        require(
            isinstance(text, str),
            f"The text is of type {type(text).__name__}. Pass the words as one string.",
        )
        return self._aligner.align_or_raise(open_source(audio, sample_rate), text, jobs)

    def align_scores(
        self,
        scores: Tensor,
        frames: Tensor | Sequence[int] | None,
        texts: Sequence[str],
        *,
        frame_seconds: float | None = None,
    ) -> list[Alignment]:
        """Align each of `texts` with its row of the scores, which are as for `decode`."""
        model = (aligner := self._aligner).model
        given = as_scores(scores, frames, model)
        step = seconds_or(frame_seconds, model.acoustic.frame_seconds)
        return aligner.align_scores(given, as_texts(texts, len(given.lengths)), step)

    def align_pdfs(
        self, scores: Tensor, frames: Tensor | Sequence[int] | None, texts: Sequence[str]
    ) -> Tensor:
        """The pdf of each frame in that alignment: int64 [batch, frames], on the scores' device.

        Padding, and a row whose text cannot fit, is -100, which torch's losses pass over.
        """
        model = self._model
        given = as_scores(scores, frames, model)
        transcripts = self._aligner.pronounce(as_texts(texts, len(given.lengths)))
        engine = find_engine(self._parts.search, model.device)
        pdfs = np.full(scores.shape[:2], _IGNORED, np.int64)
        for row, path in zip(
            pdfs, force_align(model, engine, given, transcripts).paths, strict=True
        ):
            if path is not None:
                row[: len(path.alignment)] = model.transitions.pdfs[path.alignment]
        return to_device(pdfs, scores.device)

    def stream(
        self,
        *,
        sample_rate: int | None = None,
        pause: float = 0.5,
        alternatives: int = 0,
        keep_rejected: bool = False,
    ) -> Stream:
        """Open a stream, to recognise audio as it arrives. Any number may be open at once.

        `sample_rate` is that of the chunks, by default the model's. `pause` is the seconds of
        silence that end an utterance, or up to four times that if its words seem unfinished.
        Each utterance lists up to `alternatives` sentences. With `keep_rejected`, speech outside
        the grammar is returned too, without words.
        """
        live = self._once("live", lambda _: LiveModel(self._decoder))
        return Stream(live, sample_rate, pause, alternatives, keep_rejected)

    def with_search(
        self,
        *,
        lm_weight: float | None = None,
        word_penalty: float | None = None,
        unknown_cost: float | None = None,
        beam: float | None = None,
        lattice_beam: float | None = None,
        adaptation_beam: float | None = None,
        max_active: int | None = None,
    ) -> "Recognizer":
        """A recognizer with these settings of the search. Those that are not given stay."""
        search = self._parts.search.changed(
            lm_weight=lm_weight,
            word_penalty=word_penalty,
            unknown_cost=unknown_cost,
            beam=beam,
            lattice_beam=lattice_beam,
            adaptation_beam=adaptation_beam,
            max_active=max_active,
        )
        return Recognizer(self._parts._replace(search=search))

    def with_lm(
        self, lm: PathName | NgramModel, *, slots: Iterable[str] = (), unknown: float = 0.0
    ) -> "Recognizer":
        """A recognizer whose language model is this ARPA file. Its graph is built once and cached.

        `slots` names its classes, for `with_class` to fill. `unknown` is a share of probability
        for words that it lacks.
        """
        request = as_request(slots, unknown)
        if isinstance(lm, NgramModel):
            return self._with_words(lm, request, "the language model", is_tree=False)
        path = as_path(lm, "the language model")
        return self._with_words(path, request, str(lm), self._parts.trees["lm"])

    def with_text(self, sentences: Iterable[str] | PathName) -> "Recognizer":
        """A recognizer that expects speech like these sentences, or those in this file.

        It knows just their words. Those that the lexicon lacks get predicted pronunciations.
        """
        words, source = as_sentences(sentences)
        return self._with_words(words, NO_CLASSES, source, self._parts.trees["text"])

    def with_grammar(
        self, grammar: PathName | Iterable[str] | Automaton, *, reject: float = 0.0
    ) -> "Recognizer":
        """A recognizer of just these sentences: JSGF, OpenFst's text, or a list of phrases.

        `grammar` is a file, a string with what one would hold, or the phrases. `reject` is the
        probability that speech is outside it, such as 0.1. `with_class` fills its `$NAME` classes.
        """
        request = as_request((), reject)
        return self._with_space(compile_search_space(self._model, as_grammar(grammar), request))

    def with_class(
        self,
        name: str,
        entries: Iterable[str] | Mapping[str, float] | os.PathLike[str] | Automaton,
        *,
        unknown: float = 0.0,
    ) -> "Recognizer":
        """A recognizer whose class `name` has these entries, in place of any that it was given.

        They are phrases, phrases with their weights, or the `Path` of a list or a grammar. New
        words get predicted pronunciations. `unknown` is the share for words that the entries lack.
        """
        unfilled, old = self._parts.unfilled or self._space, self._parts.entries
        shares = {owner: share for owner, share in {**old.unknown, name: unknown}.items() if share}
        request = Request({**old.classes, name: as_entries(name, entries)}, shares)
        space = fill_classes(self._model, unfilled, request)
        rescoring = self._rescoring_of(space)
        return Recognizer(self._parts._replace(space=space, entries=request, rescoring=rescoring))

    def with_rescoring(self, lm: PathName, *, on_the_fly: bool = False) -> "Recognizer":
        """A recognizer that ranks sentences by this ARPA model, which may be too large for a graph.

        It rescores the lattices, or `on_the_fly` guides the search itself. The words stay the same.
        """
        path = as_path(lm, "the language model")
        rescoring = Rescoring.read(path, self._space, on_the_fly)
        return Recognizer(self._parts._replace(rescoring=rescoring, rescoring_lm=path.absolute()))

    def word_ids(self) -> dict[str, int]:
        """The label of each word of the lexicon, counted from 1."""
        return {word: number for number, word in enumerate(self._language.lexicon.words, 1)}

    def phone_ids(self) -> dict[str, int]:
        """The label of each phone, counted from 1. A suffix such as `_B` is its place in a word."""
        phones = enumerate(self._model.language.phones.phones, 1)
        return {f"{name}_{place}" if place else name: number for number, (name, place) in phones}

    def k2_lexicon(self) -> Fsa:
        """L as a `k2.Fsa`, from `phone_ids` to `word_ids`, with its optional silence."""
        return to_k2(plain_lexicon(self._language))

    def k2_grammar(self, grammar: PathName | Iterable[str] | None = None) -> Fsa:
        """G as a `k2.Fsa` of `word_ids`: its n-gram model, or a grammar as for `with_grammar`."""
        if grammar is not None:
            return to_k2(plain_grammar(as_grammar(grammar), self._language))
        if self._space.lm is None or self._space.has_terms:
            raise AsrkitError(
                "this recognizer has no n-gram model of plain words. Give it one with with_lm, or "
                "pass a grammar."
            )
        return to_k2(table_grammar(self._space.lm))

    def k2_training_graphs(self, texts: Sequence[str]) -> Fsa:
        """An FsaVec of all the ways to say each text, labelled as in `k2_graph`, without epsilons.

        A word that the lexicon lacks gets a predicted pronunciation, and the word id 0.
        """
        model, find = self._model, self._language.lexicon.find
        transcripts, fsas = self._aligner.pronounce(as_texts(texts)), []
        moves = model.transitions.scores(model.loop_scale)
        for tokens, graph in zip(transcripts, token_graphs(model, transcripts), strict=True):
            ids = np.array([0, *(find(token.text) or 0 for token in tokens)], np.int32)
            fsas.append(to_k2(replace(with_transitions(graph, moves), words=ids[graph.words])))
        return load_k2().create_fsa_vec(fsas)

    def k2_lattices(self, scores: Tensor, frames: Tensor | Sequence[int] | None = None) -> Fsa:
        """An FsaVec of the word lattices of scores, which are as for `decode`."""
        decoder = self._decoder
        lattices = decoder.word_lattices(as_scores(scores, frames, decoder.model))
        fsas = [lattice_fsa(each, decoder.header.weighting) for each in lattices]
        return load_k2().create_fsa_vec(fsas)

    def k2_graph(self) -> Fsa:
        """HCLG as a `k2.Fsa`: labels are `pdf + 1`, with `aux_labels` and `transition_ids`."""
        if self._space.graph is None or self._parts.search.prefix_tree:
            raise AsrkitError('the tree engine has no HCLG. Load the model with backend="native".')
        return to_k2(self._space.graph)

    def with_k2_graph(self, graph: Fsa) -> "Recognizer":
        """A recognizer that searches this HCLG, labelled as in `k2_graph`. Label 0 is epsilon."""
        classes = self._parts.space.classes if self._parts.space else None
        language = classes.language if classes else self._language
        checked = check_graph(from_k2(graph), self._model, language)
        return self._with_own(checked, classes and classes._replace(slots=(), ports=None))

    def with_k2_grammar(self, grammar: Fsa) -> "Recognizer":
        """A recognizer whose language model is this `k2.Fsa`, an acceptor of `word_ids`."""
        return self._with_own(compile_grammar(from_k2(grammar), self._model, self._language))

    def _with_own(self, graph: Graph, classes: WordClasses | None = None) -> "Recognizer":
        return self._with_space(
            SearchSpace(self._language, graph, None, classes, is_own_graph=True)
        )

    def _with_words(self, words: Any, request: Request, source: str, is_tree: bool) -> "Recognizer":
        limit = None if is_tree else DEFAULT_LIMIT
        with private_threads(count_jobs(None)):
            return self._with_space(
                compile_search_space(self._model, words, request, limit, source)
            )

    def _with_space(self, space: SearchSpace) -> "Recognizer":
        """Any rescoring stays, but of the lattices: on the fly, it fits only its own graph."""
        old = self._parts
        search = replace(old.search, prefix_tree=space.graph is None)
        parts = _Parts(old.shared, old.folder, old.trees, search, space, space)
        return Recognizer(
            parts._replace(rescoring=self._rescoring_of(space), rescoring_lm=old.rescoring_lm)
        )

    def _rescoring_of(self, space: SearchSpace) -> Rescoring | None:
        rescoring, path = self._parts.rescoring, self._parts.rescoring_lm
        if rescoring is None or path is None:
            return None
        is_same = space.language.lexicon.words == self._space.language.lexicon.words
        is_plain = not (space.has_terms or self._space.has_terms)
        return Rescoring(rescoring.lm) if is_same and is_plain else Rescoring.read(path, space)

    @property
    def _model(self) -> Model:
        return self._parts.shared.current()

    @property
    def _language(self) -> Language:
        return (self._parts.space or self._model).language

    @property
    def _space(self) -> SearchSpace:
        if self._parts.space is not None:
            return self._parts.space
        if self._parts.packed is None:
            raise no_search_space(self._parts.folder)
        return self._parts.packed.compiled(self._model)

    @property
    def _decoder(self) -> Decoder:
        search, rescoring = self._parts.search, self._parts.rescoring
        return self._once("decoder", lambda model: Decoder(model, self._space, search, rescoring))

    @property
    def _aligner(self) -> Aligner:
        return self._once("aligner", lambda model: Aligner(model, self._parts.search.backend))

    def _once(self, name: str, make: Callable[[Model], Made]) -> Made:
        """What `make` gives for the model, for as long as that is not trained further."""
        with self._lock:
            model = self._model
            if name not in self._made or self._made[name][0] is not model:
                self._made[name] = model, make(model)
            return self._made[name][1]
