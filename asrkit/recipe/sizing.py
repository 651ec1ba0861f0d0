"""Choosing from the corpus the settings that a recipe leaves as `${auto:...}`.

Sizes run between those of the recipes for AN4, mini-LibriSpeech and LibriSpeech.
"""

import logging
import math
from collections import Counter
from copy import deepcopy
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lhotse import MonoCut

from asrkit.data.corpus import load_waveform
from asrkit.errors import AsrkitError, require
from asrkit.features.bandwidth import TELEPHONE_RATE, is_narrowband
from asrkit.lang.normalization import Normalizer
from asrkit.pipeline.cache import Cache
from asrkit.ranks.world import by_leader
from asrkit.recipe.config import RunConfig, with_sources
from asrkit.recipe.kinds import stages_of
from asrkit.recipe.prepare.corpus import ImportedCorpus, import_corpus, read_cuts, read_manifest
from asrkit.recipe.prepare.sets import hold_out, tuning_set
from asrkit.training.chain.config import ChainStageConfig
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.nnet.config import AudioStageConfig
from asrkit.training.plausibility import is_too_long

logger = logging.getLogger(__name__)

_MINUTE = 1 / 60
# Rows of (hours, size). Between them, sizes follow a power law.
_LEAVES = (3 * _MINUTE, 150), (0.7, 700), (5, 2500), (100, 4200), (960, 7000)
_GAUSSIANS = (3 * _MINUTE, 400), (0.7, 3000), (5, 15_000), (100, 40_000), (960, 150_000)
_MONOPHONE_GAUSSIANS = (_MINUTE, 150), (0.7, 1000)
_CHAIN_LEAVES_SHARE = 0.5  # of a GMM's, as it sees one phone of context
_CHAIN_WIDTHS = (0.3, 192), (5, 640), (100, 1024), (960, 1536)
_LDA_DIMENSIONS = (3 * _MINUTE, 24), (20 * _MINUTE, 40)
# A small vocabulary has few contexts to tell apart, however much speech there is.
_LEAVES_PER_ROOT_OF_WORDS, _FEWEST_LEAVES, _GAUSSIANS_PER_LEAF = 30, 150, 64
# The hours from which triphones beat monophones.
_LEAST_HOURS_ADAPTED, _LEAST_HOURS_UNADAPTED = 1.5 * _MINUTE, 4 * _MINUTE
# The most that a kind of stage needs, to give the next one a good start.
_ENOUGH_HOURS = {"mono": 1.5, "deltas": 20, "lda": 100, "sat": math.inf}
_ADAPTABLE_SECONDS = 8.0  # of a speaker's audio, which leaves 5 s of speech for a full transform
_HELD_OUT_SHARE, _MOST_HELD_OUT_HOURS = 0.1, 1.0
_LEAST_TO_HOLD_OUT = _MINUTE, 10  # hours, and utterances
_SHARE_WORTH_RETRAINING = 0.03
_HOURS_TO_DECODE_EACH_STAGE = 2.0  # with more, each stage beats the one before
_HOURS_FOR_USEFUL_MODEL = 10 * _MINUTE
_HOURS_WITH_COPIES, _MOST_COPIES = 1.0, 2  # less speech is filled up with corrupted copies
_LONG_SECONDS = 120
_HIGHEST_RATE, _NARROWBAND_SHARE = 16000, 0.1
_CHOSEN_LATER = ("search.lm_weight", "search.word_penalty", "decode.lm_weight", "final.retrain")
_HEARD_UTTERANCES, _HEARD_SECONDS = 50, 10.0


class Survey(NamedTuple):
    """How much speech a set has, and of what kind."""

    seconds: np.ndarray  # [utterances]
    rates: np.ndarray  # [utterances], in Hz; 8000 for telephone speech, 0 for only features
    speaker_seconds: np.ndarray  # [speakers]
    words: int  # distinct ones

    @property
    def hours(self) -> float:
        return float(self.seconds.sum()) / 3600

    def __str__(self) -> str:
        return (
            f"{describe_duration(self.hours)} of speech; utterances: {len(self.seconds):,}, "
            f"speakers: {len(self.speaker_seconds):,}, distinct words: {self.words:,}"
        )


def fit_to_corpus(cache: Cache, config: RunConfig) -> tuple[RunConfig, ImportedCorpus]:
    """Import the corpus, and give a copy of the settings in which those left open are chosen."""
    if not config.automatic:
        return config, import_corpus(cache, config.corpus)
    whole = config.corpus
    if "corpus.held_out_share" in config.automatic:
        whole = replace(whole, held_out_share=0.0)
    corpus = import_corpus(cache, whole)
    found = by_leader(lambda: survey(corpus.cuts("train")))
    has_lexicon, has_lm = (
        bool(getattr(config, key) or getattr(corpus.files, key) or config.corpus.inputs.get(key))
        for key in ("lexicon", "lm")
    )
    if found.hours == 0:  # a later step says what is wrong with each utterance
        config = deepcopy(replace(config, corpus=whole))
        config.lang.graphemes |= "lang.graphemes" in config.automatic and _spells(
            config, has_lexicon
        )
        config.estimate_lm.enabled |= "estimate_lm.enabled" in config.automatic and not has_lm
        return config, corpus
    fitted = choose_settings(config, found, "dev" in corpus.sets, has_lexicon, has_lm)
    _tell(fitted, found)
    if fitted.corpus != whole:
        corpus = hold_out(cache, corpus, fitted.corpus.held_out_share)
    if "final.retrain" in config.automatic and (name := tuning_set(corpus.sets)):
        hours = by_leader(lambda: survey(corpus.cuts(name)).hours)
        fitted.final.retrain = hours >= _SHARE_WORTH_RETRAINING * found.hours
    return fitted, corpus


def choose_settings(
    config: RunConfig, found: Survey, has_dev: bool, has_lexicon: bool, has_lm: bool
) -> RunConfig:
    config = deepcopy(config)
    share = 0.0 if has_dev or config.corpus.held_out_speakers else _held_out_share(found)
    choices: dict[str, Any] = {
        "until": _last_stage(config, found),
        "corpus.held_out_share": share,
        "features.sample_rate": _sample_rate(found),
        "lang.graphemes": _spells(config, has_lexicon),
        "estimate_lm.enabled": not has_lm,
    }
    _end_with_network(config, choices)
    last = choices["until"] if "until" in config.automatic else config.until
    for name, stage in config.gmm_stages.items():
        is_last = name in (last or list(config.stages)[-1], list(config.gmm_stages)[-1])
        own = _stage_settings(stage, found, is_last, config.features.dimension)
        choices |= {f"stages.{name}.{key}": value for key, value in own.items()}
    copies = min(max(_HOURS_WITH_COPIES / found.hours - 1, 0), _MOST_COPIES)
    choices |= {f"stages.{name}.augment.copies": round(copies * 2) / 2 for name in config.stages}
    for name in stages_of(config.stages, ChainStageConfig):
        leaves = round(_CHAIN_LEAVES_SHARE * _leaves(found.hours, found.words))
        choices[f"stages.{name}.tree.leaves"] = max(leaves, _FEWEST_LEAVES)
        choices[f"stages.{name}.network.width"] = 64 * round(_size(_CHAIN_WIDTHS, found.hours) / 64)
    for key in config.automatic:
        if not key.endswith(_CHOSEN_LATER):
            require(key in choices, f"{key} cannot be chosen from the corpus. Give it a value.")
            *parents, name = key.split(".")
            setattr(reduce(_part, parents, config), name, choices[key])
    config.features.validate()
    return config


def _spells(config: RunConfig, has_lexicon: bool) -> bool:
    """Whether letters must stand for phones."""
    return not (has_lexicon or config.lang.language)


def _end_with_network(config: RunConfig, choices: dict[str, Any]) -> None:
    """Make sure that a network is trained, on the last GMM that there is speech enough for."""
    networks = stages_of(config.stages, AudioStageConfig)
    if not (networks := {name: x for name, x in networks.items() if not x.on_request}):
        return
    gmms = list(config.gmm_stages)
    last = choices["until"] if choices["until"] in gmms else gmms[-1]
    for name, stage in networks.items():
        if (key := f"stages.{name}.source") in config.automatic:
            choices[key] = stage.source = last
    if "until" in config.automatic:
        others = [name for name in config.stages if name not in gmms]
        needed = {each for name in others for each in with_sources(config.stages, name)}
        for name in set(gmms[gmms.index(last) + 1 :]) - needed:
            del config.stages[name]
            config.automatic = [x for x in config.automatic if not x.startswith(f"stages.{name}.")]
        choices["until"] = [name for name in others if not config.stages[name].on_request][-1]


def _stage_settings(
    stage: GmmStageConfig, found: Survey, is_last: bool, base_dimension: int
) -> dict[str, Any]:
    kind = _gmm_kind(stage)
    hours = found.hours if is_last else min(found.hours, _ENOUGH_HOURS[kind])
    utterances = None
    if hours < found.hours:
        utterances = math.ceil(len(found.seconds) * hours / found.hours)
        if stage.subset.shortest:
            utterances = int(np.searchsorted(np.cumsum(np.sort(found.seconds)), 3600 * hours)) + 1
    leaves = _leaves(hours, found.words)
    gaussians = _size(_MONOPHONE_GAUSSIANS if kind == "mono" else _GAUSSIANS, hours)
    spliced = base_dimension * (2 * stage.front_end.splice_frames + 1)
    return {
        "subset.utterances": utterances,
        "tree.leaves": leaves,
        "mixtures.gaussians": min(gaussians, _GAUSSIANS_PER_LEAF * leaves),
        "front_end.lda_dimension": min(_size(_LDA_DIMENSIONS, hours), spliced),
        "decode.enabled": is_last or found.hours < _HOURS_TO_DECODE_EACH_STAGE,
    }


def _leaves(hours: float, words: int) -> int:
    most = max(round(_LEAVES_PER_ROOT_OF_WORDS * math.sqrt(words)), _FEWEST_LEAVES)
    return min(_size(_LEAVES, hours), most)


def _gmm_kind(stage: GmmStageConfig) -> str:
    if stage.is_adaptive:
        return "sat"
    if stage.tree.width == 1:
        return "mono"
    return "deltas" if stage.front_end.kind == "deltas" else "lda"


def _size(anchors: tuple[tuple[float, int], ...], hours: float) -> int:
    return round(math.exp(np.interp(math.log(hours), *np.log(anchors).T)))


def _last_stage(config: RunConfig, found: Survey) -> str:
    """The last stage that there is speech enough for."""
    # Adapted training needs most of the speech to be from speakers who say enough.
    speakers = found.speaker_seconds
    can_adapt = 2 * speakers[speakers >= _ADAPTABLE_SECONDS].sum() >= speakers.sum()
    is_enough = found.hours >= (_LEAST_HOURS_ADAPTED if can_adapt else _LEAST_HOURS_UNADAPTED)
    is_worth_it = {"mono": True, "sat": is_enough and can_adapt}
    last, gmms = next(iter(config.stages)), config.gmm_stages
    for name in (name for name, stage in config.stages.items() if not stage.on_request):
        if name in gmms and not is_worth_it.get(_gmm_kind(gmms[name]), is_enough):
            break
        last = name
    return last


def _held_out_share(found: Survey) -> float:
    hours, utterances = _LEAST_TO_HOLD_OUT
    if found.hours < hours or len(found.seconds) < utterances:
        return 0.0
    return round(min(_HELD_OUT_SHARE, _MOST_HELD_OUT_HOURS / found.hours), 6)


def _sample_rate(found: Survey) -> int:
    """The highest rate that nearly all speech has, as an empty band would tell recordings apart."""
    order = np.argsort(found.rates, kind="stable")
    elapsed = np.cumsum(found.seconds[order])
    rate = int(found.rates[order][np.searchsorted(elapsed, _NARROWBAND_SHARE * elapsed[-1])])
    return min(rate or _HIGHEST_RATE, _HIGHEST_RATE)


def _part(node: Any, name: str) -> Any:
    return node[name] if isinstance(node, dict) else getattr(node, name)


def _tell(config: RunConfig, found: Survey) -> None:
    logger.info("the corpus has %s", found)
    names = config.stage_names
    units = "graphemes" if config.lang.graphemes else "phones"
    features = config.features
    last = [stage for name, stage in config.gmm_stages.items() if name in names][-1]
    rate = "from external features" if features.is_external else f"at {features.sample_rate} Hz"
    plan = f"{', '.join(names)} on {units} {rate}"
    logger.info("training %s, with up to %d Gaussians", plan, last.mixtures.gaussians)
    for key in config.automatic:
        logger.debug("%s=%s", key, reduce(_part, key.split("."), config))
    if 2 * found.seconds[found.seconds > _LONG_SECONDS].sum() > found.seconds.sum():
        logger.warning(
            "most of the speech is in utterances of over %d s, which are hard to align from a "
            "flat start. Mark sentences in TextGrids or a table, or add shorter recordings.",
            _LONG_SECONDS,
        )
    if found.hours < _HOURS_FOR_USEFUL_MODEL:
        logger.warning(
            "%s of speech is very little. A few dozen words need about 10 minutes, and a large "
            "vocabulary needs hours, from many speakers.",
            describe_duration(found.hours),
        )


def survey(manifest: Path) -> Survey:
    """Measure a set, without the utterances that are too long for their words to be trained on."""
    normalize, vocabulary = Normalizer(), set[str]()
    seconds, rates, speakers, places = [], [], Counter[str](), []
    for place, cut in read_manifest(manifest):
        supervision = cut["supervisions"][0]
        words = normalize(supervision.get("text") or "")
        if not is_too_long(cut["duration"], sum(map(len, words))):
            vocabulary.update(words)
            places.append(place)
            seconds.append(cut["duration"])
            rates.append(cut.get("recording", {}).get("sampling_rate", 0))
            speakers[supervision["speaker"]] += cut["duration"]
    step = len(places) // _HEARD_UTTERANCES + 1
    heard = [first for first in range(0, len(places), step) if rates[first] > TELEPHONE_RATE]
    for first, cut in zip(heard, read_cuts(manifest, (places[i] for i in heard)), strict=True):
        if _is_telephone_speech(cut):  # and so, presumably, are those up to the next one heard
            rates[first : first + step] = np.minimum(rates[first : first + step], TELEPHONE_RATE)
    by_speaker = np.array(list(speakers.values()))
    return Survey(np.array(seconds), np.array(rates), by_speaker, len(vocabulary))


def _is_telephone_speech(cut: MonoCut) -> bool:
    start = replace(cut, duration=min(cut.duration, _HEARD_SECONDS))
    try:
        return is_narrowband(load_waveform(start, cut.sampling_rate), cut.sampling_rate)
    except AsrkitError:
        return False  # a later step says what is wrong with it


def describe_duration(hours: float) -> str:
    if hours >= 1.5:
        return f"{hours:.1f} hours"
    return f"{60 * hours:.0f} minutes" if hours >= 0.025 else f"{3600 * hours:.1f} seconds"
