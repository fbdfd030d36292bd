"""A model built from known curves."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from jointpp.basis import Basis
from jointpp.data.covariates import Covariate
from jointpp.errors import InputError
from jointpp.model.family import Family, Normal
from jointpp.model.joint import JointModel
from jointpp.model.latent import Latent
from jointpp.model.parts import Intensity, Response

Curve = Callable[[np.ndarray], Any]


@torch.no_grad()
def model_from_curves(
    basis: Basis,
    *,
    mu: Curve,
    nu: Curve,
    phi: Sequence[Curve] = (),
    psi: Sequence[Curve] = (),
    covariance: Any,
    noise_sd: float = 1.0,
    effects: dict[str, tuple[float, float]] | None = None,
    latent: Latent | None = None,
    family: Family | None = None,
) -> JointModel:
    """A model with these curves, projected on the basis. Each side's components are made orthonormal in turn.

    `covariance` is that of (u, v). `effects` gives, for each numeric covariate, its effects on the log intensity
    and on the response. `noise_sd` applies when no `family` is given.
    """
    coding = [Covariate(name) for name in effects or {}]
    model = JointModel(Intensity(basis, len(phi), coding), Response(basis, len(psi), coding, family), latent)
    nodes, weights = basis.domain.quadrature(basis.cells(1), basis.gram_order + 2)
    for side, (part, curves) in enumerate(zip(model.parts, ([mu, *phi], [nu, *psi]), strict=True)):
        values = np.stack([weights * curve(nodes) for curve in curves], axis=1)
        coefficients = basis.at(nodes).T @ basis.tensor(values)
        part.mean.copy_(coefficients[:, 0])
        part.frame.move_to(coefficients[:, 1:])
        part.effects.copy_(basis.tensor([pair[side] for pair in (effects or {}).values()]))
    matrix = basis.tensor(covariance)
    if matrix.shape != model.cholesky.shape or not torch.allclose(matrix, matrix.T):
        raise InputError(f"covariance must be symmetric, with a row for each of {model.score_names}; got {covariance}.")
    variances, axes = torch.linalg.eigh(matrix / model.latent.variance())
    if (variances < -1e-10 * variances.abs().sum()).any():
        raise InputError(f"covariance must be positive semi-definite; its eigenvalues are {variances.tolist()}.")
    model.set_factor(axes * variances.clamp(min=0).sqrt())
    if isinstance(model.response.family, Normal) and family is None:
        model.response.family.log_sd.fill_(math.log(noise_sd))
    return model
