"""How well a recogniser finds the words that it does not know, and their classes."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from asrkit.io.text import matching_form
from asrkit.scoring.edits import Edit, find_edits
from asrkit.scoring.error_rate import Transcripts, matching_words

_UNKNOWN = re.compile(r"<unk(?::(\w+))?>", re.IGNORECASE)
_ANY = "<unk>"


def score_unknown(
    references: Transcripts,
    hypotheses: Transcripts,
    vocabulary: Iterable[str],
    classes: Mapping[str, Collection[str]],
) -> dict[str, Any]:
    """The figures of all unknown words, and under "classes" those of each class, in percent.

    A word is found where the alignment pairs it with `<unk>`, or for a class with `<unk:NAME>`.
    False alarms are counted against all the known words of the references.
    """
    known = set(map(matching_form, vocabulary)) - {_ANY}
    owners = {
        matching_form(word): name for name in reversed(list(classes)) for word in classes[name]
    }
    spoken, heard, found = (Counter[str | None]() for _ in range(3))
    num_known = 0
    for name, reference in references.items():
        said, words = matching_words(reference), hypotheses.get(name, ())
        guesses = list(map(_UNKNOWN.fullmatch, words))
        truths = iter([None if word in known else owners.get(word, "") for word in said])
        claims = iter([guess and (guess[1] or "") for guess in guesses])
        num_known += sum(word in known for word in said)
        for edit in find_edits(
            [word if word in known else _ANY for word in said],
            [_ANY if guess else matching_form(w) for w, guess in zip(words, guesses, strict=True)],
        ):
            truth = None if edit is Edit.INSERTION else next(truths)
            claim = None if edit is Edit.DELETION else next(claims)
            spoken.update(() if truth is None else (None, truth))
            heard.update(() if claim is None else (None, claim))
            if truth is not None and claim is not None:
                found.update((None, truth) if truth == claim else (None,))

    def figures(key: str | None) -> dict[str, float]:
        return {
            "words": spoken[key],
            "hypotheses": heard[key],
            "found": found[key],
            "recall": 100 * found[key] / max(spoken[key], 1),
            "precision": 100 * found[key] / max(heard[key], 1),
            "false_alarms": 100 * (heard[key] - found[key]) / max(num_known, 1),
        }

    names = dict.fromkeys([*classes, *filter(None, heard)])
    return {**figures(None), "classes": {name: figures(name) for name in names}}


def unknown_lines(report: Mapping[str, Any]) -> list[str]:
    form = (
        "{}: recall {recall:.1f}% ({found} of {words}), precision {precision:.1f}% "
        "({found} of {hypotheses}), false alarms {false_alarms:.2f}%"
    )
    parts = {"Unknown words": report} | {f"Unknown in {n}": x for n, x in report["classes"].items()}
    return [form.format(title, **figures) for title, figures in parts.items()]
