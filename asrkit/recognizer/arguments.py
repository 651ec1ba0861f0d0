"""Checking what a user's program gives to a `Recognizer`."""

import math
import os
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asrkit.errors import AsrkitError, require
from asrkit.features.batch import unpad
from asrkit.graph.classes.compiling import Request
from asrkit.io.text import text_lines
from asrkit.lm.grammars import parse_automaton, read_automaton
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.grammars.lists import list_of
from asrkit.lm.sentences import Sentences, read_sentences, sentences_of
from asrkit.model.model import Model
from asrkit.public import described
from asrkit.seam import MatrixScores

LOWEST_SCORE = -1e5  # stands in for -inf, which engines would add and subtract


def as_path(given: object, name: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise AsrkitError(f"{name} is {described(given)}. Pass its path.")
    return Path(os.path.expanduser(given))  # noqa: PTH111, Path's needs a home


def as_request(slots: Any, share: Any) -> Request:
    """Classes to fill later, and the share of what is outside all of them."""
    require(isinstance(slots, Iterable), f"slots is {slots!r}. Pass a list of the classes' names.")
    require(isinstance(share, Real), f"the share is {share!r}. Pass a number, such as 0.1.")
    names = [slots] if isinstance(slots, str) else list(slots)
    return Request(unknown={None: share} if share else {}, slots=names)


def as_grammar(grammar: Any) -> Automaton:
    """The grammar in a file, in a string, or of a list of phrases."""
    if isinstance(grammar, Automaton):
        return grammar
    if _is_path(grammar):
        return read_automaton(as_path(grammar, "the grammar"))
    if isinstance(grammar, str):
        return parse_automaton(grammar, "the grammar")
    require(
        isinstance(grammar, Iterable) and not isinstance(grammar, bytes),
        f"the grammar is {grammar!r}. Pass a path, a grammar's text, or a list of phrases.",
    )
    return list_of(grammar, "the grammar")


def as_sentences(sentences: Any) -> tuple[Sentences, str]:
    """The sentences in a file, a string or a list, and what messages call them."""
    if _is_path(sentences):
        return read_sentences([as_path(sentences, "the text")]), os.fspath(sentences)
    is_several = isinstance(sentences, Iterable) and not isinstance(sentences, str)
    texts = list(sentences) if is_several else [sentences]
    require(
        all(isinstance(each, str) for each in texts),
        "the sentences must be strings. Pass a list of them, or the path of a file.",
    )
    lines = (line for _, line in text_lines("\n".join(texts), "the sentences"))
    return sentences_of([("the sentences", lines)]), "the sentences"


def as_entries(name: str, entries: Any) -> Automaton:
    """The entries of a class: phrases, phrases with weights, or the `Path` of a file."""
    if isinstance(entries, Automaton):
        return entries
    require(
        isinstance(entries, os.PathLike | Iterable) and not isinstance(entries, str | bytes),
        f"the entries of {name} are {entries!r}. Pass a list of phrases, or a pathlib.Path.",
    )
    if isinstance(entries, os.PathLike):
        automaton = read_automaton(Path(entries))
    else:
        automaton = list_of(entries, f"the class {name}")
    automaton.may_guess = True
    return automaton


def packed_scores(
    scores: Tensor, frames: Tensor | Sequence[int] | None, pdfs: int
) -> tuple[Tensor, np.ndarray]:
    """Padded log-likelihoods [batch, frames, pdfs] end to end, and their lengths."""
    require(
        isinstance(scores, Tensor) and scores.dim() == 3 and scores.shape[2] == pdfs,
        f"the scores are {described(scores)}. Pass a tensor [batch, frames, {pdfs}], with a "
        "column for each of the model's pdfs.",
    )
    rows = unpad(scores, frames)
    return torch.cat([scores.new_zeros((0, pdfs)), *rows]), np.array(list(map(len, rows)), np.int64)


def as_scores(scores: Tensor, frames: Tensor | Sequence[int] | None, model: Model) -> MatrixScores:
    """The same for a search: on the model's device, and without their gradient."""
    matrix, lengths = packed_scores(scores, frames, model.acoustic.num_pdfs)
    return searchable(matrix.to(model.device), lengths)


def searchable(matrix: Tensor, lengths: np.ndarray) -> MatrixScores:
    require(
        bool((matrix < math.inf).all()),
        "the scores hold NaN or +infinity. Pass log-likelihoods, or log posteriors less priors.",
    )
    return MatrixScores(matrix.detach().float().clamp(min=LOWEST_SCORE), lengths)


def as_texts(texts: Any, count: int | None = None) -> list[str]:
    """A list of strings; with a `count`, one for each row of a batch."""
    is_list = isinstance(texts, Iterable) and not isinstance(texts, str)
    given = list(texts) if is_list else []
    require(is_list and all(isinstance(x, str) for x in given), "texts must be a list of strings.")
    require(
        count in (None, len(given)),
        f"there are {len(given)} texts for {count} rows of scores. Pass one for each.",
    )
    return given


def seconds_or(given: float | None, usual: float) -> float:
    require(
        given is None or (isinstance(given, Real) and 0 < given < math.inf),
        f"frame_seconds is {given!r}. Pass the step from one frame to the next, such as 0.03.",
    )
    return usual if given is None else float(given)


def _is_path(given: object) -> bool:
    """A string is text if it has a line break or a JSGF rule. So a mistyped path is an error."""
    if not isinstance(given, str):
        return isinstance(given, os.PathLike)
    return "\n" not in given and not ("=" in given and given.rstrip().endswith(";"))
