"""The step that joins systems' lattices of a set, and decodes them by minimum Bayes risk."""

from dataclasses import asdict

import numpy as np

from asrkit.kernels.parallel import ordered_map
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.union import Systems
from asrkit.model.folder import load_language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import own_share
from asrkit.recipe.config import SweepConfig
from asrkit.recipe.evaluate.evaluation import evaluate
from asrkit.recipe.evaluate.references import References

_VERSION = 1


def combine_set(
    cache: Cache,
    name: str,
    decoded: list[Artifact],
    weights: list[float],
    references: References,
    language: Artifact,
    sweep: SweepConfig,
) -> Artifact:
    """An utterance that some system lost has the paths of the others."""

    def work(workspace: Workspace) -> None:
        systems = Systems([LatticeArchive(each.folder) for each in decoded], weights or None)
        names = systems.names[own_share(np.ones(len(systems.names)))]
        utterances, lattices = (
            list(map(systems.utterance, names)),
            ordered_map(systems.union, names),
        )
        scoring = references, load_language(language.folder), sweep
        evaluate(workspace, systems.header, utterances, lattices, *scoring, by_risk=True)

    inputs = {"lattices": [each.digest for each in decoded], "weights": weights}
    return cache.shared_step(
        name, _VERSION, inputs | {"sweep": asdict(sweep)} | references.settings(), work
    )
