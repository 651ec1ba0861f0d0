"""Lattice-free MMI: its stage, with the tensor engine's sums, and its decoding."""

from tests.chain.runs import chain_command
from tests.recipes.harness import asrkit, history, scores


def test_it_learns_as_on_the_cpu(device, tiny_corpus, after_gmms):
    short = "iterations=1", "batch.least_steps=12", "batch.chunk_frames=45", "network.dropout=0"
    short += "batch.mask_frames=0", "batch.mask_features=0"
    figures = []
    for each in "cpu", device:
        overrides = [f"device={each}", *(f"stages.chain.{setting}" for setting in short)]
        asrkit(*chain_command(tiny_corpus, after_gmms, *overrides)).succeeded()
        figures.append((history(after_gmms, "chain")[0], scores(after_gmms, "chain")["wer"]))
    (theirs, their_wer), (ours, our_wer) = figures
    assert abs(ours["loss"] - theirs["loss"]) < 0.05 and abs(our_wer - their_wer) < 15
