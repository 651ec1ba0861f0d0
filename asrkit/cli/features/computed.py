"""The part of `asrkit features` that needs a front end."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from asrkit.decoding.decoder import Decoder
from asrkit.errors import AsrkitError, Skipped, require, suggest
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.io.ark_tables import Item
from asrkit.kernels.parallel import available_cores, thread_budget
from asrkit.model.folder import load_model
from asrkit.pipeline.recipes import read_choice, to_dataclass
from asrkit.recognizer.export import feature_items
from asrkit.speech.corpus import CorpusInput, CorpusReader


@contextmanager
def computed(options: Namespace) -> Iterator[tuple[Iterator[Item], list[Skipped]]]:
    given = CorpusInput(
        options.input, options.allow_commands, utt2spk=options.utt2spk, external=options.external
    )
    model = options.model and load_model(options.model)
    extractor = model.extractor if model else FeatureExtractor(_config(options.overrides))
    decoder = None
    if options.adapt:
        decoder = Decoder.stored_with(model, options.model, precision="float32")
    require(
        not options.adapt or (model.acoustic.adapts_features and decoder),
        f"{options.model}: --adapt needs a model with fMLLR or VTLN, and a decoding graph. "
        "Give one such as OUT/tri3/model, or drop --adapt.",
    )
    with thread_budget(available_cores()):
        speech = CorpusReader(given, extractor)
        if not model or options.base:
            yield speech.by_id(), speech.skipped
        else:
            yield feature_items(model, decoder, speech.by_speaker()), speech.skipped


def _config(overrides: list[str]) -> FeatureConfig:
    settings = OmegaConf.structured(FeatureConfig)
    known = [key for key in settings if not key.startswith(("normalize", "source", "columns"))]
    # As in a recipe, the choice of features comes first, wherever it is typed.
    for item in sorted(overrides, key=lambda item: not item.startswith("features=")):
        key, _, value = item.lstrip("+").removeprefix("features.").partition("=")
        require(not key.startswith("normalize"), f"{item}: only a model normalises. Use --model.")
        is_known = key in (*known, "features") or key.startswith("nodes.")
        require(is_known, f'there is no setting "{key}". {suggest(key, known)}')
        try:
            if key == "features":
                settings.merge_with(read_choice("features", value))
            elif key.startswith("nodes"):
                settings.merge_with_dotlist([f"{key}={value}"])
            else:
                settings[key] = None if value == "null" else value
            OmegaConf.resolve(settings)
        except (OmegaConfBaseException, yaml.YAMLError, TypeError, ValueError) as error:
            cause = str(error).partition("\n")[0]
            raise AsrkitError(f"{item}: {cause}. Give another value.") from error
    config: FeatureConfig = to_dataclass(settings)
    require(not config.is_external, "external features cannot be computed. Choose mfcc or fbank.")
    return config
