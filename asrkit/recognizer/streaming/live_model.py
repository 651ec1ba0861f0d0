"""What the streams of one recognizer share."""

import logging
from dataclasses import replace

import numpy as np
from torch import Tensor

from asrkit.decoding.decoder import Decoder
from asrkit.decoding.transcript import Transcript, read_transcript
from asrkit.devices import to_device, to_host
from asrkit.errors import require
from asrkit.features.context import Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.lattice.header import Utterance
from asrkit.seam import ModelScores, Scores
from asrkit.search.live import LiveSearch
from asrkit.search.native import NativeEngine
from asrkit.search.trellis import Trellis

logger = logging.getLogger(__name__)

_LINKS = 1 << 18  # the room that a search starts with
_MOST_LATTICE_LINKS = 25_000  # which bounds the time of the block that ends an utterance
_REHEARSAL_FRAMES = 100


class LiveModel:
    """A decoder's unadapted model and a native search. Threads may share it.

    k2 cannot keep a search open, so even then frames are scored on the device and searched here.

    Attributes:
        left, right: How many frames on either side of one go into its features.
        silence: [base dimension], the mean normalized frame of a pause.
        is_speech: A mask over transition ids.
    """

    def __init__(self, decoder: Decoder) -> None:
        self.decoder, model = decoder, decoder.model
        model.front_end.extractor.config.require_audio()
        require(
            model.front_end.extractor.network is None,
            "this model's front end is a network, whose nodes take whole utterances, so it cannot "
            "stream. Use transcribe, or train with features=mfcc, fbank or plp.",
        )
        if model.network is not None:
            logger.warning(
                "A stream uses this model's GMM, at the network's LM weight. The model of the "
                "network's source stage, such as tri3, streams better."
            )
        engine, context = decoder.last_engine, model.front_end.context
        self._engine = engine if isinstance(engine, NativeEngine) else NativeEngine()
        # Never warped, and with whole frames only, or each block would be mirrored at its ends.
        config = replace(model.front_end.extractor.config, snip_edges=True)
        self.extractor = FeatureExtractor(config).to(model.device)
        if isinstance(context, Splice):
            self.left, self.right = context.left, context.right
        else:
            self.left = self.right = context.order * context.window
        self.silence = self._locate_silence()
        self.is_speech = ~model.language.phones.is_silence[model.transitions.phones]
        self._rehearse()

    def allocate(self) -> Trellis:
        return Trellis.allocate(self.decoder.graph.num_states, _LINKS)

    def start(self, trellis: Trellis) -> LiveSearch:
        decoder = self.decoder
        return self._engine.start(
            decoder.graph, decoder.unadapted.num_pdfs, decoder.options, trellis
        )

    def scores(self, normalized: np.ndarray) -> Scores:
        """Of consecutive frames of base features."""
        features = self._in_context(normalized, np.array([len(normalized)]))
        return ModelScores(self.decoder.unadapted, features, np.array([len(features)]))

    def transcript(self, search: LiveSearch, utterance: Utterance) -> Transcript:
        """This ends the search."""
        search.narrow(_MOST_LATTICE_LINKS)
        lattice = self.decoder.into_words(search.lattice())
        if lattice is None:
            return Transcript(words=())
        return read_transcript(self.decoder.header, utterance, lattice)

    def _in_context(self, normalized: np.ndarray, lengths: np.ndarray) -> Tensor:
        model = self.decoder.model
        features = model.front_end.context(to_device(normalized, model.device), lengths)
        transform = model.front_end.transform
        return features if transform is None else transform(features)

    def _locate_silence(self) -> np.ndarray:
        """The steady frame whose features are nearest to the model's pause, by least squares."""
        model, gmm, size = self.decoder.model, self.decoder.unadapted, self.extractor.dimension
        phones = model.language.phones
        pdfs = model.transitions.pdfs_of_phones(np.arange(phones.size) == phones.optional_silence)
        chosen = np.isin(np.repeat(np.arange(gmm.num_pdfs), gmm.sizes), pdfs)
        weights, means, variances = (to_host(each)[chosen] for each in gmm.moments())
        mean = np.average(means, 0, weights)
        deviation = np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))
        # An utterance of one frame is steady, and the front end is affine: 0 and each axis tell it.
        probes = np.eye(size + 1, size, -1, np.float32)
        images = to_host(self._in_context(probes, np.ones(size + 1, np.int64)))
        axes, target = (images[1:] - images[0]) / deviation, (mean - images[0]) / deviation
        return np.linalg.lstsq(axes.T, target, rcond=1e-4)[0]

    def _rehearse(self) -> None:
        """Load or compile every kernel now, so that no chunk waits for one."""
        noise = np.random.RandomState(0).uniform(-0.1, 0.1, self.extractor.config.frame_samples)
        self.extractor([to_device(noise.astype(np.float32), self.decoder.model.device)])
        search, frame = self.start(self.allocate()), self.silence[None].astype(np.float32)
        search.advance_within(
            self.scores(frame.repeat(_REHEARSAL_FRAMES, 0)), range(_REHEARSAL_FRAMES)
        )
        search.leader()
        self.transcript(search, Utterance("", ""))
