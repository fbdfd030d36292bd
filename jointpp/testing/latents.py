"""The contract of a `Latent`: its mixture, its draws and its variance describe one distribution of the precision w."""

import math

import numpy as np
import torch

from jointpp.model.latent import Latent
from jointpp.testing.contracts import DRAWS, also_nudged, check_in_fit, made_up, require, running

_HINTS = ((2.0, 1.0), (3.0, 8.0))  # the rank and the distance of a usual subject, and of an outlying one
_BY_CHANCE, _BY_RULE = 6.0, 0.01  # standard errors of a mean of draws, and the relative error of a mixture's few nodes
_TOO_NOISY = 0.01  # a relative error of a mean of draws that only very heavy tails give, and that is then too small


def check_latent(latent: Latent) -> None:
    """Check a score distribution alone, and then in a model."""
    with running(latent, "mixture, sample or variance fails"):
        also_nudged(latent, _check_law)
    check_in_fit(latent, made_up(), latent=latent)


@torch.no_grad()
def _check_law(latent: Latent) -> None:
    def mixture(*hint: float) -> tuple[np.ndarray, np.ndarray]:
        log_precision, log_weight = latent(torch.tensor(hint, dtype=torch.float64))
        is_paired = log_precision.ndim == 1 and log_precision.shape == log_weight.shape
        require(is_paired, latent, "mixture must return two vectors of the same length.")
        return log_precision.exp().numpy(), log_weight.exp().numpy()

    total = mixture(0, 0)[1].sum()
    require(abs(total - 1) < 1e-4, latent, f"the weights of mixture do not sum to one, but to {total:.5g}.")
    draws, again = (np.asarray(latent.sample(DRAWS, np.random.default_rng(0))) for _ in range(2))
    require(draws.shape == (DRAWS,) and (draws > 0).all(), latent, "sample must return `count` positive precisions.")
    require(np.array_equal(draws, again), latent, "sample must draw only from the rng that it is given.")
    for rank, distance in _HINTS:
        precisions, weights = mixture(rank, distance)
        of_nodes, of_draws = (w ** (rank / 2) * np.exp(-w * distance / 2) for w in (precisions, draws))
        _require_mean(latent, f"mixture at rank {rank:g} and distance {distance:g}", weights @ of_nodes, of_draws)
    _require_mean(latent, "variance, the mean of 1 / w,", float(latent.variance()), 1 / draws)


def _require_mean(latent: Latent, what: str, found: float, draws: np.ndarray) -> None:
    mean, error = draws.mean(), draws.std() / math.sqrt(DRAWS)
    require(
        abs(found - mean) < _BY_CHANCE * error + _BY_RULE * mean or error > _TOO_NOISY * mean,
        latent,
        f"{what} disagrees with sample. It gives {found:.4g}, and the draws give {mean:.4g}.",
    )
