"""Whatever happens to a file, its reader gives a result or an error that names it."""

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.graph.size import Limit
from asrkit.kaldi.graphs import import_graph
from asrkit.kaldi.lang import read_lang
from asrkit.kaldi.system import import_system
from tests.oracles.kaldi.recipe import GRAPH, LANG, SYSTEM

ROUNDS = 12


def damaged(content, generator):
    """Mostly near the start, where the structure is."""
    place = int(len(content) * generator.random() ** 3)
    junk = [b"\xff\xff\xff\x7f", b"\xff" * 4, b"\0", b"\1", b"9", b"-", b" ", generator.bytes(2)]
    patch = junk[generator.integers(len(junk))]
    return content[:place] + patch + content[place + len(patch) :]


@pytest.mark.parametrize("form", ["recipe", "text_recipe"])
@pytest.mark.parametrize(
    "name",
    [f"{SYSTEM}/final.mdl", f"{SYSTEM}/tree", f"{SYSTEM}/final.mat", f"{LANG}/L.fst", "HCLG.fst"],
)
def test_damage_is_an_error_of_ours(request, form, name):
    root = request.getfixturevalue(form)
    (root / SYSTEM / "final.alimdl").unlink()
    lang = read_lang(root / LANG)
    model, path = import_system(root / SYSTEM, lang), root / (GRAPH * (name == "HCLG.fst")) / name

    def read():
        if name == "HCLG.fst":
            return import_graph(path, lang.words, model, Limit(10**6, "the limit"))
        return read_lang(root / LANG) if "L.fst" in name else import_system(root / SYSTEM, lang)

    content, generator, messages = path.read_bytes(), np.random.default_rng(0), []
    for version in [content[:7], *(damaged(content, generator) for _ in range(ROUNDS))]:
        path.write_bytes(version)
        try:
            read()
        except AsrkitError as error:
            messages.append(str(error))
    assert messages and all(str(root) in message for message in messages)
