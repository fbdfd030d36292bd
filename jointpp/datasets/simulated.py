"""Models with a known truth, and samples from them."""

import math
from functools import cache
from typing import Any

import numpy as np
import shapely
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.errors import InputError, check_fraction
from jointpp.model.basis import Basis
from jointpp.model.joint import JointModel
from jointpp.model.latent import Latent
from jointpp.model.simulation.draw import simulate
from jointpp.model.simulation.known import model_from_curves


class _Sines(Basis):
    """Spans the curves of the paper's design exactly."""

    def evaluate(self, points: Tensor) -> Tensor:
        return torch.stack([points, torch.sin(math.pi * points), torch.sin(2 * math.pi * points)], dim=1)


class _Waves(Basis):
    """Spans the curves of the spatial design exactly. They are not in the span of the built-in bases."""

    def evaluate(self, points: Tensor) -> Tensor:
        x, y = points.T
        return torch.stack([x, y, torch.sin(x / 3), torch.cos(y / 3), torch.sin(x / 3) * torch.cos(y / 3)], dim=1)


def paper_model(
    rate: float = 30, alpha: float = 0.75, correlation: float = 0.7, latent: Latent | None = None, **more: Any
) -> JointModel:
    """Build the model of section 5 of Gervini and Baur, on the interval from 0 to 1.

    Parameters
    ----------
    rate : float
        The integral of the baseline intensity, which is about the number of events of a subject.
    alpha : float
        The first component's share of the variance, in each part.
    correlation : float
        The correlation of u₁ with v₁, and of u₂ with v₂.
    latent : Latent, optional
        The distribution of the scores. The default is `Gaussian`.
    **more
        Further arguments of `model_from_curves`.

    Returns
    -------
    JointModel
    """
    components = [lambda x: np.sin(np.pi * x), lambda x: np.sin(2 * np.pi * x)]
    return model_from_curves(
        _Sines((0, 1)),
        mu=lambda x: np.sin(np.pi * x) + _log_rate(rate) - math.log(1.98),
        nu=lambda x: 5 * x,
        phi=components,
        psi=components,
        covariance=_covariance(0.3, 0.7, alpha, correlation),
        noise_sd=0.3,
        latent=latent,
        **more,
    )


def paper_design(
    subjects: int = 200, rate: float = 30, alpha: float = 0.75, correlation: float = 0.7, seed: int = 0
) -> Events:
    """Draw a sample from `paper_model`.

    Parameters
    ----------
    subjects : int
        The number of subjects.
    rate : float
        The integral of the baseline intensity, which is about the number of events of a subject.
    alpha : float
        The first component's share of the variance, in each part.
    correlation : float
        The correlation of u₁ with v₁, and of u₂ with v₂.
    seed : int
        The seed of the sample.

    Returns
    -------
    Events
    """
    return simulate(paper_model(rate, alpha, correlation), subjects, seed)


def spatial_model(rate: float = 30, correlation: float = 0.7, latent: Latent | None = None, **more: Any) -> JointModel:
    """Build a model on a mainland with a lake, and an island. Each part has a level and a contrast as components.

    Parameters
    ----------
    rate : float
        The integral of the baseline intensity, which is about the number of events of a subject.
    correlation : float
        The correlation of u₁ with v₁, and of u₂ with v₂.
    latent : Latent, optional
        The distribution of the scores. The default is `Gaussian`.
    **more
        Further arguments of `model_from_curves`.

    Returns
    -------
    JointModel
    """
    basis = _island_basis()
    area = basis.domain.measure
    return model_from_curves(
        basis,
        mu=lambda at: np.sin(at[:, 0] / 3) * np.cos(at[:, 1] / 3) + _log_rate(rate) - math.log(area),
        nu=lambda at: 0.3 * at[:, 0] + np.cos(at[:, 1] / 3),
        phi=[lambda at: 1 + 0.5 * np.cos(at[:, 1] / 3), lambda at: at[:, 0] - 2 * np.sin(at[:, 0] / 3)],
        psi=[lambda at: 0.5 + np.sin(at[:, 0] / 3), lambda at: np.cos(at[:, 1] / 3)],
        covariance=area * _covariance(0.5, 0.7, 0.75, correlation),
        noise_sd=0.3,
        latent=latent,
        **more,
    )


def spatial_design(subjects: int = 200, rate: float = 30, correlation: float = 0.7, seed: int = 0) -> Events:
    """Draw a sample from `spatial_model`.

    Parameters
    ----------
    subjects : int
        The number of subjects.
    rate : float
        The integral of the baseline intensity, which is about the number of events of a subject.
    correlation : float
        The correlation of u₁ with v₁, and of u₂ with v₂.
    seed : int
        The seed of the sample.

    Returns
    -------
    Events
    """
    return simulate(spatial_model(rate, correlation), subjects, seed)


@cache
def _island_basis() -> Basis:
    coast = [(0, 1), (3, 0), (7, 0.5), (8, 4), (6.5, 8), (2, 8.5), (0.5, 5)]
    lake = [(3, 3), (5, 3.5), (4.5, 5.5), (2.8, 5)]
    island = [(8.6, 5), (10.5, 5.5), (10.2, 7.8), (8.2, 7.5)]
    return _Waves(shapely.MultiPolygon([(coast, [lake]), (island, [])]))


def _log_rate(rate: float) -> float:
    if not isinstance(rate, int | float) or not 0 < rate < math.inf:
        raise InputError(f"rate must be a positive number; got {rate!r}.")
    return math.log(rate)


def _covariance(u_sd: float, v_sd: float, alpha: float, correlation: float) -> np.ndarray:
    if not isinstance(correlation, int | float) or not -1 <= correlation <= 1:
        raise InputError(f"correlation must lie between -1 and 1; got {correlation!r}.")
    shares = np.diag([check_fraction("alpha", alpha), 1 - alpha])
    cross = correlation * u_sd * v_sd
    return np.kron([[u_sd**2, cross], [cross, v_sd**2]], shares)
