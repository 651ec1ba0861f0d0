"""The update of the GMM that ends an iteration. Only the leader runs it."""

import numpy as np

from asrkit.devices import to_host
from asrkit.gmm.full import FullGmm
from asrkit.gmm.mix_up import allocate_gaussians, mix_up
from asrkit.gmm.model import Gmm
from asrkit.gmm.statistics import GmmStats
from asrkit.gmm.update import update_ml
from asrkit.training.gmm.state import GmmTraining
from asrkit.training.state import Report


def updated_gmm(
    training: GmmTraining, stats: GmmStats, gaussians: int, random: np.random.Generator
) -> tuple[Gmm, Report]:
    old, mixtures = training.gmms.gmm, training.config.mixtures
    new, report = update_ml(old, stats, mixtures.update_options())
    occupancies = to_host(old.sum_by_pdf(stats.occupancies))
    if gaussians > new.num_gaussians:
        limits = mixtures.power, mixtures.frames_per_gaussian
        new = mix_up(new, allocate_gaussians(occupancies, gaussians, *limits), random)
    # Mixtures grow while they are diagonal, which is cheaper and needs fewer frames.
    last_growth = min(mixtures.growth_iterations, training.config.iterations - 1)
    if not mixtures.is_diagonal and len(training.history) + 1 >= last_growth:
        new = FullGmm.of(new)
    per_frame = float(stats.log_likelihood) / float(occupancies.sum())
    return new, {"log_likelihood": per_frame, **report._asdict(), "gaussians": new.num_gaussians}
