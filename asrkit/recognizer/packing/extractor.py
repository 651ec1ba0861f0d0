"""The stored form of what computes the base features."""

from collections.abc import Sequence

from asrkit.errors import AsrkitError
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.io.stored import Arrays, Fields
from asrkit.recognizer.packing.packed import Packed


def pack_extractor(extractor: FeatureExtractor) -> Packed:
    config = extractor.config
    return Packed({"features": config.stored()}, {}, 2 if config.is_external else 1)


def unpack_extractor(fields: Fields, arrays: Arrays, warps: Sequence[float]) -> FeatureExtractor:
    try:
        return FeatureExtractor(FeatureConfig(**fields["features"]), warps)
    except AsrkitError as error:
        raise ValueError(str(error).rstrip(".")) from error
