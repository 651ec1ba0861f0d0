"""What the streams of one recognizer share."""

from copy import copy
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from asrkit.acoustic.streaming import ScoreStream
from asrkit.decoding.decoder import Decoder
from asrkit.decoding.transcript import Transcript
from asrkit.devices import to_device, to_host
from asrkit.errors import require
from asrkit.features.extractor import FeatureExtractor
from asrkit.graph.continuations import can_go_on
from asrkit.lattice.header import Utterance
from asrkit.search.live import Leader, LiveSearch
from asrkit.search.native import NativeEngine
from asrkit.search.trellis import Trellis

_LINKS = 1 << 18  # the room that a search starts with
_MOST_LATTICE_LINKS = 25_000  # which bounds the time of the block that ends an utterance
_REHEARSAL_FRAMES = 100
_SENTENCES = 256  # of which it is remembered whether they can go on


class LiveModel:
    """A decoder's model and graph, with a native search. Threads may share it.

    k2 cannot keep a search open, so even then frames are scored on the device and searched here.

    Attributes:
        is_speech: A mask over transition ids.
    """

    def __init__(self, decoder: Decoder) -> None:
        self.decoder, model, engine = copy(decoder), decoder.model, decoder.last_engine
        model.extractor.config.require_audio()
        require(
            model.extractor.network is None,
            "this model's front end is a network, whose nodes take whole utterances, so it cannot "
            "stream. Use transcribe, or train with features=mfcc, fbank or plp.",
        )
        self._engine = engine if isinstance(engine, NativeEngine) else NativeEngine()
        # Never warped, and with whole frames only, or each block would be mirrored at its ends.
        config = replace(model.extractor.config, snip_edges=True)
        self.extractor = FeatureExtractor(config).to(model.device)
        lead = config.lead_seconds - model.acoustic.margin * model.acoustic.frame_seconds
        self.decoder.header = replace(decoder.header, lead_seconds=lead)
        self.is_speech = ~model.language.phones.is_silence[model.transitions.phones]
        self._can_go_on = lru_cache(_SENTENCES)(partial(can_go_on, decoder.graph))
        self._rehearse()

    def allocate(self) -> Trellis:
        return Trellis.allocate(self.decoder.graph.num_states, _LINKS)

    def start(self, trellis: Trellis) -> LiveSearch:
        graph, options = self.decoder.graph, self.decoder.options
        return self._engine.start(graph, self.decoder.acoustic.num_pdfs, options, trellis)

    def stream(self) -> ScoreStream:
        return self.decoder.acoustic.stream(self.decoder.model.pause_pdfs)

    def is_finished(self, leader: Leader) -> bool:
        """Whether its words are a sentence of a grammar that allows nothing after them."""
        is_grammar = self.decoder.space.is_grammar
        return is_grammar and not self._can_go_on(tuple(leader.path.words.tolist()))

    def transcript(
        self, search: LiveSearch, utterance: Utterance, alternatives: int = 0
    ) -> Transcript:
        """This ends the search."""
        search.narrow(_MOST_LATTICE_LINKS)
        found = self.decoder.transcript(search.lattice(), utterance, alternatives)
        return found or Transcript(words=())

    def _rehearse(self) -> None:
        """Load or compile every kernel now, so that no chunk waits for one."""
        size = _REHEARSAL_FRAMES * self.extractor.config.shift_samples
        noise = np.random.RandomState(0).uniform(-0.1, 0.1, size).astype(np.float32)
        inputs, _ = self.extractor([to_device(noise, self.extractor.device)])
        search, stream = self.start(self.allocate()), self.stream()
        stream.extend(to_host(inputs))
        search.advance_within(*stream.scores(0, len(stream)))
        search.leader()
        self._can_go_on(())
        self.transcript(search, Utterance("", ""))
