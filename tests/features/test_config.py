import pytest
from omegaconf import OmegaConf

from asrkit.errors import AsrkitError
from asrkit.features.config import FeatureConfig


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("kind", "rasta"),
        ("warp", 0.0),
        ("warp", 2.5),
        ("nodes", {"a": {"kind": "mfcc"}}),
        ("sample_rate", 0),
        ("frame_length_ms", 0.025),
        ("frame_length_ms", float("nan")),
        ("frame_shift_ms", 0.01),
        ("dither", -1.0),
        ("preemphasis", 1.5),
        ("window", "triangle"),
        ("fft_size", 256),
        ("fft_size", 10**9),
        ("mel_bins", 2),
        ("low_frequency", 8000.0),
        ("high_frequency", 8001.0),
        ("high_frequency", -7990.0),
        ("cepstra", 24),
        ("lifter", -1.0),
        ("normalize_by", "corpus"),
    ],
)
def test_a_bad_value_is_named_by_its_key(key, value):
    with pytest.raises(AsrkitError, match=rf"^features\.{key} is {value!r}"):
        FeatureConfig(**{key: value}).validate()


def test_filter_banks_ignore_the_number_of_cepstra():
    FeatureConfig(kind="fbank", mel_bins=10).validate()


def test_serves_as_a_structured_config():
    overrides = OmegaConf.from_dotlist(["fft_size=400", "dither=0"])
    config = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(FeatureConfig), overrides))
    assert config == FeatureConfig(fft_size=400, dither=0.0)
