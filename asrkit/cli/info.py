"""`asrkit info`: describe a model."""

from argparse import Namespace

import torch

from asrkit.features.context import Deltas
from asrkit.features.front_end import FrontEnd
from asrkit.model.folder import load_model


def main(options: Namespace) -> int:
    model = load_model(options.model, torch.device("cpu"))
    phones, lexicon, tree = model.language.phones, model.language.lexicon, model.transitions.tree
    context = {1: "monophones", 3: "triphones"}.get(tree.width, f"{tree.width} phones")
    gmm, subspace = model.acoustic, model.subspace
    acoustic = {
        "acoustic model": f"{gmm.describe()}, {gmm.num_pdfs} pdfs, {gmm.num_gaussians} Gaussians"
    }
    steps = [model.adaptation.describe()] if model.adaptation else []
    if subspace is not None:
        acoustic = {"acoustic model": subspace.sgmm.describe(), "first passes": gmm.describe()}
        steps += subspace.steps
    if model.network is not None:
        acoustic = {"acoustic model": model.network.describe(), "first passes": gmm.describe()}
    lines = {
        "front end": _describe(model.front_end),
        "context": context,
        **acoustic,
        "adaptation": ", then ".join(steps) or "none",
        "phones": " ".join(name for name in phones.names if name not in phones.silences),
        "silence phones": " ".join(phones.silences),
        "lexicon": f"{len(lexicon.words)} words, {len(lexicon.pronunciations)} pronunciations",
        "graph": "none",
    }
    if (search := model.search) is not None:
        if model.can_decode:
            lines["graph"] = "none, as the tree engine decodes"
        if model.graph is not None:
            lines["graph"] = f"{model.graph.num_states} states, {model.graph.num_arcs} arcs"
        lines["search"] = (
            f"LM weight {search.lm_weight:g}, word penalty {search.word_penalty:g}, "
            f"beam {search.beam:g}"
        )
    if model.classes is not None:
        named = {"classes": list(model.classes.acceptors), "slots": model.classes.slots}
        lines |= {title: " ".join(names) for title, names in named.items() if names}
    for name, value in lines.items():
        print(f"{name + ':':16}{value}")
    return 0


def _describe(front_end: FrontEnd) -> str:
    config, context = front_end.extractor.config, front_end.context
    parts = [config.describe()]
    if config.normalize_by != "none":
        parts.append(f"normalized by {config.normalize_by}")
    if isinstance(context, Deltas):
        parts.append(f"deltas to order {context.order}")
    else:
        parts.append(f"{context.left + 1 + context.right} frames spliced")
    if front_end.transform is not None:
        is_square = front_end.dimension == front_end.untransformed().dimension
        name = "log-determinant" if is_square else "pseudo-log-determinant"
        parts.append(f"transformed ({name} {front_end.transform.log_determinant():.2f})")
    return f"{', '.join(parts)}: {front_end.dimension} dimensions"
