"""A lang directory and a graph directory."""

import kaldifst
import numpy as np

from asrkit.graph.graph import EPSILON, FINAL, Graph
from asrkit.graph.lexicon import lexicon_graph
from asrkit.graph.openfst import to_openfst
from asrkit.kaldi.export.acoustic import format_topologies
from asrkit.kaldi.export.symbols import format_phones, format_rows, format_words, phone_symbols
from asrkit.lang.variants import mark_sets, phone_families
from asrkit.model.model import Model
from asrkit.tree.table_writer import format_table

_BOUNDARIES = {"": "nonword", "B": "begin", "E": "end", "I": "internal", "S": "singleton"}


def lang_files(model: Model) -> dict[str, str | kaldifst.StdFst]:
    """Without G.fst, which Kaldi's format_lm.sh adds from an ARPA file."""
    language, phones, lexicon = model.language, model.language.phones, lexicon_graph(model.language)
    count = int(lexicon.labels.max()) + 1 - phones.size
    symbols, words = phone_symbols(phones, count), language.lexicon.words
    ids, plain = np.arange(phones.size), lexicon.select(lexicon.labels != phones.size)  # no #0
    plain = plain._replace(labels=np.where(plain.labels > phones.size, EPSILON, plain.labels))
    files: dict[str, str | kaldifst.StdFst] = {
        "phones.txt": format_phones(phones, count),
        "words.txt": format_words(words),
        "topo": format_topologies(model.transitions.topologies),
        "tying.txt": format_table(model.transitions.tree, phones),
        "L_disambig.fst": _sorted_by_word(lexicon),
        "L.fst": _sorted_by_word(Graph.build(plain)),
        "phones/wdisambig.txt": "#0\n",
        "phones/wdisambig_phones.int": f"{phones.size}\n",
        "phones/wdisambig_words.int": f"{len(words) + 1}\n",
    }
    lists = {
        "silence": ids[phones.is_silence],
        "context_indep": ids[phones.is_silence],
        "nonsilence": ids[~phones.is_silence][1:],
        "optional_silence": np.array([phones.optional_silence]),
        "disambig": np.arange(phones.size, len(symbols)),
    }
    for name, members in lists.items():
        files[f"phones/{name}.txt"] = format_rows([symbols[each]] for each in members)
        files[f"phones/{name}.int"] = format_rows([each] for each in members)
        files[f"phones/{name}.csl"] = ":".join(map(str, members)) + "\n"
    numbers = list(map(str, range(max(len(symbols), len(words) + 1))))
    files |= _tables(model, "txt", symbols, ["<eps>", *words])
    files |= _tables(model, "int", numbers, numbers)
    if unknown := language.lexicon.find_word("<unk>"):
        files |= {"oov.txt": f"{words[unknown - 1]}\n", "oov.int": f"{unknown}\n"}
    return files


def decoding_fst(graph: Graph) -> kaldifst.StdFst:
    """HCLG, from transition ids to words."""
    labels = np.where(graph.labels == FINAL, FINAL, graph.transition_ids)
    return to_openfst(Graph.build(graph.select()._replace(labels=labels)))


def _sorted_by_word(graph: Graph) -> kaldifst.StdVectorFst:
    kaldifst.arcsort(fst := to_openfst(graph), "olabel")
    return fst


def _tables(
    model: Model, suffix: str, phone_names: list[str], word_names: list[str]
) -> dict[str, str]:
    phones, table = model.language.phones, model.language.table
    share_variants = model.transitions.tree.shares_variants
    sounds = np.split(table.phones, table.phone_offsets[1:-1])
    entries = [
        (0, np.array([phones.optional_silence])),
        *zip(table.words.tolist(), sounds, strict=True),
    ]
    numbers = phone_families(phones, share_variants)
    families = (np.flatnonzero(numbers == index) for index in range(numbers.max() + 1))
    sets = [[phone_names[each] for each in family] for family in families]
    return {
        f"phones/word_boundary.{suffix}": format_rows(
            (phone_names[number], _BOUNDARIES[position])
            for number, (_, position) in enumerate(phones.phones, 1)
        ),
        f"phones/align_lexicon.{suffix}": format_rows(
            (word_names[word], word_names[word], *(phone_names[each] for each in sound))
            for word, sound in entries
        ),
        f"phones/sets.{suffix}": format_rows(sets),
        f"phones/roots.{suffix}": format_rows(("shared", "split", *each) for each in sets),
        f"phones/extra_questions.{suffix}": format_rows(
            [phone_names[each] for each in members]
            for mask in (*map(phones.at_positions, _BOUNDARIES), *mark_sets(phones, share_variants))
            for kind in (~phones.is_silence, phones.is_silence)
            if (members := np.flatnonzero(mask & kind).tolist())
        ),
    }
