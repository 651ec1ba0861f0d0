"""The stored form of what computes the base features."""

from collections.abc import Sequence

from asrkit.errors import AsrkitError
from asrkit.features.config import LATER_SETTINGS, FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.network.registry import ModuleUnavailable
from asrkit.io.stored import Arrays, Fields
from asrkit.model.packing.packed import Packed

_NODES = "front_end.nodes."
_FIRST_VERSIONS = {"mfcc": 1, "fbank": 1, "external": 2}


def pack_extractor(extractor: FeatureExtractor) -> Packed:
    settings = extractor.config.stored()
    version = _FIRST_VERSIONS.get(settings["kind"], 3)
    if not settings.keys().isdisjoint(LATER_SETTINGS):
        version = 3
    arrays = {_NODES + name: array for name, array in extractor.weights().items()}
    return Packed({"features": settings}, arrays, version)


def unpack_extractor(fields: Fields, arrays: Arrays, warps: Sequence[float]) -> FeatureExtractor:
    weights = {key.removeprefix(_NODES): arrays[key] for key in arrays if key.startswith(_NODES)}
    try:
        # Stored once more, so that no file or folder that an edited model names is ever opened.
        config = FeatureConfig(**FeatureConfig(**fields["features"]).stored())
        return FeatureExtractor(config, warps, weights)
    except ModuleUnavailable:
        raise
    except AsrkitError as error:
        raise ValueError(str(error).rstrip(".")) from error
