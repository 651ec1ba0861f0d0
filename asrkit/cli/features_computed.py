"""The part of `asrkit features` that needs a front end."""

import difflib
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import cast

import torch
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from asrkit.errors import AsrkitError, Skipped, require
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.io.ark_tables import Item
from asrkit.parallel import available_cores, thread_budget
from asrkit.recognizer.folder import load_model
from asrkit.stages.scores import Scorer
from asrkit.stages.speech import Given, Speech

_FBANK_BINS = 40  # as features=fbank has in a recipe


@contextmanager
def computed(options: Namespace) -> Iterator[tuple[Iterator[Item], list[Skipped]]]:
    given = Given(options.input, options.allow_commands, utt2spk=options.utt2spk)
    model = options.model and load_model(options.model, torch.device("cpu"))
    extractor = model.front_end.extractor if model else FeatureExtractor(_config(options.overrides))
    require(
        not options.adapt or (model.adaptation and model.graph),
        f"{options.model}: only a speaker-adapted model with a decoding graph has fMLLR. "
        "Give one such as OUT/tri3/model, or drop --adapt.",
    )
    with thread_budget(available_cores()):
        speech = Speech(given, extractor)
        if not model or options.base:
            yield speech.by_id(), speech.skipped
        else:
            features = map(Scorer(model, options.adapt).features, speech.by_speaker())
            yield chain.from_iterable(features), speech.skipped


def _config(overrides: list[str]) -> FeatureConfig:
    settings = OmegaConf.structured(FeatureConfig)
    known = [key for key in FeatureConfig().stored() if not key.startswith("normalize")]
    for item in overrides:
        key, _, value = item.removeprefix("features.").partition("=")
        if key == "features":
            key, settings.mel_bins = "kind", _FBANK_BINS if value == "fbank" else settings.mel_bins
        require(not key.startswith("normalize"), f"{item}: only a model normalises. Use --model.")
        close = difflib.get_close_matches(key, known, 1)
        advice = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."
        require(key in known, f'there is no setting "{key}". {advice}')
        try:
            settings[key] = None if value == "null" else value
            OmegaConf.resolve(settings)
        except OmegaConfBaseException as error:
            cause = str(error).partition("\n")[0]
            raise AsrkitError(f"{item}: {cause}. Give another value.") from error
    config = cast(FeatureConfig, OmegaConf.to_object(settings))
    require(not config.is_external, "external features cannot be computed. Choose mfcc or fbank.")
    return config
