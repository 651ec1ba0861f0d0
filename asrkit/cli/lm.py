"""`asrkit lm`: estimate, mix, prune and test language models."""

import logging
from argparse import Namespace
from pathlib import Path

from asrkit.cli.flags import input_paths, read_classes
from asrkit.errors import blaming, require
from asrkit.graph.classes.text import with_classes
from asrkit.io.outputs import Outputs
from asrkit.io.text import matching_form
from asrkit.lang.terms import class_token
from asrkit.lm.arpa import read_arpa
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.classes import classify
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.grammars.lists import write_list
from asrkit.lm.interpolation import fit_weights, interpolate
from asrkit.lm.ngram import NgramModel
from asrkit.lm.perplexity import perplexity
from asrkit.lm.pruning import prune
from asrkit.lm.sentences import SPECIAL_WORDS, UNKNOWN_ID, read_sentences, read_vocabulary

logger = logging.getLogger(__name__)

_SOURCE = ("asrkit lm",)  # the user names the very file, so it may come from another text


def main(options: Namespace) -> int:
    makers = {
        "estimate": _estimate,
        "classify": _classify,
        "interpolate": _interpolate,
        "prune": _prune,
    }
    if options.action in makers:
        out = _prepare(options)
        lm = makers[options.action](options)
        with out.placing(options.out.name, _SOURCE) as path:
            write_arpa(lm, path)
        print(f"{options.out}: {_sizes(lm)}")
    else:
        {"perplexity": _perplexity, "info": _info}[options.action](options)
    return 0


def _prepare(options: Namespace) -> Outputs:
    """Fail before the work, unless the file has no record and may come out the same."""
    path = options.out
    require(
        path.is_file() or not path.exists(),
        f"{path}: this is a folder or a device. Give --out the path of a file.",
    )
    out = Outputs(path.parent, input_paths(options))
    if path.exists() and not path.stat().st_size:  # as `mktemp` leaves it
        out.adopt(path.name, _SOURCE)
    if path.name in out.written or path.resolve() in map(Path.resolve, input_paths(options)):
        out.check({path.name: _SOURCE})
    return out


def _estimate(options: Namespace) -> NgramModel:
    config = EstimationConfig(options.order, options.smoothing, options.min_counts)
    text = read_sentences(options.texts, options.with_ids)
    logger.info("read %s", text)
    if classes := read_classes(options):
        text, classes = with_classes(text, classes)
    if options.vocabulary:
        text = text.limited_to([*read_vocabulary(options.vocabulary), *map(class_token, classes)])
        require(
            (text.tokens > UNKNOWN_ID).any(),
            f"{options.vocabulary}: it has no word of the text. Check that they are for the same "
            "language and spelling, and that each line starts with a word.",
        )
        unknown = (text.tokens == UNKNOWN_ID).sum()
        logger.info("%s of them are not in %s, and count as <unk>", unknown, options.vocabulary)
    lm, smoothings = estimate(text, config)
    if others := [f"{n}-grams" for n, name in enumerate(smoothings, 1) if name != config.smoothing]:
        logger.warning(
            "The text is too small or too regular to define Kneser-Ney's discounts for the %s, "
            "so they have Witten-Bell smoothing.",
            ", ".join(others),
        )
    _write_lists(classes, options)
    return lm


def _classify(options: Namespace) -> NgramModel:
    require(classes := read_classes(options), "there is no class. Give one with --class NAME=FILE.")
    lm, classes = classify(read_arpa(options.model), classes)
    _write_lists(classes, options)
    return lm


def _write_lists(classes: dict[str, Automaton], options: Namespace) -> None:
    if options.lists is None:
        return
    require(classes, "--lists writes the lists of classes. Give one with --class NAME=FILE.")
    out = Outputs(options.lists, input_paths(options), "--lists")
    for name, automaton in classes.items():
        if automaton.entries:
            with out.placing(f"{name}.txt", _SOURCE) as path:
                write_list(automaton.entries, path)


def _interpolate(options: Namespace) -> NgramModel:
    require(len(options.models) > 1, "There is only one model to interpolate. Give two or more.")
    models, weights = [read_arpa(path) for path in options.models], options.weights
    if options.held_out:
        text = read_sentences([options.held_out], options.with_ids)
        with blaming(options.held_out):
            weights = fit_weights(models, text)
        print("weights:", *(f"{weight:.4g}" for weight in weights))
    return interpolate(models, weights)


def _prune(options: Namespace) -> NgramModel:
    return prune(read_arpa(options.model), options.threshold, options.size)


def _perplexity(options: Namespace) -> None:
    text, lm = read_sentences(options.texts, options.with_ids), read_arpa(options.model)
    with blaming(options.model):
        result = perplexity(lm, text)
    print(
        f"perplexity {result.perplexity:.2f} ({result.sentences} sentences, {result.words} words, "
        f"{result.unknown} of them unknown and left out: {result.unknown / result.words:.2%})"
    )


def _info(options: Namespace) -> None:
    lm = read_arpa(options.model)
    special = [word for word in lm.vocabulary if matching_form(word) in SPECIAL_WORDS]
    print(f"order:   {lm.order}")
    print(f"words:   {len(lm.vocabulary) - len(special)}")
    print(f"markers: {' '.join(special) or 'none'}")
    print(f"n-grams: {_sizes(lm)}")


def _sizes(lm: NgramModel) -> str:
    return ", ".join(f"{count} {order}-grams" for order, count in enumerate(lm.counts, 1))
