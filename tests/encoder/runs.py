"""Tiny runs on an encoder with random weights, which passes on enough for synthetic speech."""

from tests.recipes.harness import TINY, tiny_command

ENCODER_STAGES = "tuned", "tuned_smbr", "frozen", "frozen_smbr"


def encoder_command(corpus, out, encoder, *overrides):
    recipe, name = TINY.with_name("tiny_encoder.yaml"), f"stages.frozen.pretrained.name={encoder}"
    return tiny_command(corpus, out, f"recipe={recipe}", name, "jobs=1", *overrides)
