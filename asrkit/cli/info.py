"""`asrkit info`: describe a model."""

from argparse import Namespace

from asrkit.cli.messages import print_fields
from asrkit.decoding.search_space import load_search_space
from asrkit.model.folder import PACKED_LM_FILE, SEARCH_FILE, load_model, load_search


def main(options: Namespace) -> int:
    model = load_model(options.model)
    space, search = load_search_space(options.model, model), load_search(options.model)
    phones, lexicon, tree = model.language.phones, model.language.lexicon, model.transitions.tree
    decodes = space is not None or (options.model / PACKED_LM_FILE).exists()
    lines = {
        "front end": model.acoustic.front_end.describe(),
        "context": {1: "monophones", 3: "triphones"}.get(tree.width, f"{tree.width} phones"),
        **model.acoustic.describe(),
        "phones": " ".join(name for name in phones.names if name not in phones.silences),
        "silence phones": " ".join(phones.silences),
        "lexicon": f"{len(lexicon.words)} words, {len(lexicon.pronunciations)} pronunciations",
        "graph": "none, as the tree engine decodes" if decodes else "none",
    }
    if space is not None and space.graph is not None:
        lines["graph"] = f"{space.graph.num_states} states, {space.graph.num_arcs} arcs"
    if (options.model / SEARCH_FILE).exists():
        weights = f"LM weight {search.lm_weight:g}, word penalty {search.word_penalty:g}"
        lines["search"] = f"{weights}, beam {search.beam:g}"
    if space is not None and space.classes is not None:
        named = {"classes": list(space.classes.acceptors), "slots": space.classes.slots}
        lines |= {title: " ".join(names) for title, names in named.items() if names}
    print_fields(lines)
    return 0
