"""Tiny runs of lattice-free MMI."""

from tests.recipes.harness import TINY, tiny_command


def chain_command(corpus, out, *overrides):
    return tiny_command(
        corpus, out, f"recipe={TINY.with_name('tiny_chain.yaml')}", "jobs=1", *overrides
    )
