"""The public way to use a trained model."""

import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from asrkit.devices import find_device
from asrkit.errors import AsrkitError, require
from asrkit.features.batch import Batch
from asrkit.features.resampling import reading_rate, to_model
from asrkit.graph.graph import Graph
from asrkit.graph.k2_fsa import Fsa, from_k2, to_k2
from asrkit.io.audio import audio_info, read_audio
from asrkit.lattice.header import Utterance
from asrkit.lm.lookup import read_lm_table
from asrkit.recognizer.decoder import Decoder, Rescoring
from asrkit.recognizer.digital_silence import cut_digital_silence
from asrkit.recognizer.folder import load_model
from asrkit.recognizer.transcript import Transcript, read_transcript
from asrkit.recognizer.user_graphs import check_graph, compile_grammar

logger = logging.getLogger(__name__)


class Recognizer:
    """A model, loaded once. Make one with `Recognizer.load`. Threads may share it."""

    def __init__(self, _decoder: Decoder, /) -> None:
        self._decoder = _decoder

    @classmethod
    def load(
        cls,
        model: str | os.PathLike[str],
        device: str | torch.device = "cpu",
        *,
        backend: str = "auto",
    ) -> "Recognizer":
        """Open a model folder such as `exp/an4/tri3/model`. Raises `AsrkitError` if it is bad.

        `backend` is the search engine: "native", "k2", or "auto" for k2 on a GPU that has it.
        """
        loaded = load_model(Path(model), find_device(device))
        if loaded.graph is None or loaded.search is None:
            raise AsrkitError(
                f"{model}: this model has no decoding graph. "
                "Run its recipe with a language model (lm=FILE), and let this stage decode."
            )
        return cls(Decoder(loaded, loaded.graph, replace(loaded.search, backend=backend)))

    def transcribe(self, audio: str | os.PathLike[str]) -> Transcript:
        """Recognise an audio file as one utterance. Raises `AsrkitError` if it cannot be read."""
        model = self._decoder.model
        extractor, file = model.front_end.extractor, Path(audio)
        target = extractor.config.sample_rate, model.device
        rate = reading_rate(audio_info(file).sample_rate, *target)
        audible = cut_digital_silence(read_audio(file, rate), rate)
        features, lengths = extractor([to_model(audible.samples, rate, *target)])
        if not len(features):
            return Transcript(words=())
        scores, _ = self._decoder.prepare(Batch(features, lengths, np.zeros(1, int)))
        [lattice] = self._decoder.word_lattices(scores)
        if lattice is None:
            logger.warning("%s: no path through the graph fits it, so it has no words.", file)
            return Transcript(words=())
        header, seconds = (
            self._decoder.header,
            (len(audible.samples) + audible.removed.sum()) / rate,
        )
        utterance = Utterance(file.stem, "", audible.gaps(rate, header.frame_seconds), seconds)
        return read_transcript(header, utterance, lattice)

    def with_rescoring(
        self, lm: str | os.PathLike[str], *, on_the_fly: bool = False
    ) -> "Recognizer":
        """A recognizer that ranks sentences by this ARPA model, which may be too large for a graph.

        It rescores the lattices, or `on_the_fly` guides the search itself. The words stay the same.
        """
        decoder, model = self._decoder, self._decoder.model
        graph_lm = None
        if on_the_fly:
            require(
                model.graph_lm is not None and decoder.graph is model.graph,
                "on-the-fly decoding needs the n-gram model that the graph was built from, and "
                "this graph comes with none. Make one with `asrkit graph build`, or only rescore.",
            )
            graph_lm = model.graph_lm
        rescoring = Rescoring(read_lm_table(Path(lm), model.language.lexicon), graph_lm)
        return Recognizer(Decoder(model, decoder.graph, decoder.config, rescoring))

    def word_ids(self) -> dict[str, int]:
        """The label of each word of the lexicon, counted from 1."""
        return {word: i for i, word in enumerate(self._decoder.model.language.lexicon.words, 1)}

    def k2_graph(self) -> Fsa:
        """HCLG as a `k2.Fsa`: labels are `pdf + 1`, with `aux_labels` and `transition_ids`."""
        return to_k2(self._decoder.graph)

    def with_k2_graph(self, graph: Fsa) -> "Recognizer":
        """A recognizer that searches this HCLG, labelled as in `k2_graph`. Label 0 is epsilon."""
        return self._with(check_graph(from_k2(graph), self._decoder.model))

    def with_k2_grammar(self, grammar: Fsa) -> "Recognizer":
        """A recognizer whose language model is this `k2.Fsa`, an acceptor of `word_ids`."""
        return self._with(compile_grammar(from_k2(grammar), self._decoder.model))

    def _with(self, graph: Graph) -> "Recognizer":
        return Recognizer(Decoder(self._decoder.model, graph, self._decoder.config))
