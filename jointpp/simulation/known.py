"""A model built from known curves."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from jointpp.basis import Basis
from jointpp.data.covariates import Covariate
from jointpp.errors import InputError
from jointpp.model.choices import each
from jointpp.model.family import Family
from jointpp.model.intensity import Intensity
from jointpp.model.joint import JointModel
from jointpp.model.latent import Latent
from jointpp.model.response import Response

Curve = Callable[[np.ndarray], Any]


@torch.no_grad()
def model_from_curves(
    basis: Basis,
    *,
    mu: Curve,
    nu: Curve | Mapping[str, Curve],
    phi: Sequence[Curve] = (),
    psi: Sequence[Curve] | Mapping[str, Sequence[Curve]] = (),
    covariance: Any,
    noise_sd: float | Mapping[str, float] = 1.0,
    effects: dict[str, Sequence[float]] | None = None,
    latent: Latent | None = None,
    family: Family | Mapping[str, Family] | None = None,
) -> JointModel:
    """A model with these curves, projected on the basis. Each side's components are made orthonormal in turn.

    `covariance` is that of (u, v). `effects` gives, for each numeric covariate, its effects on the log intensity
    and on the response. `noise_sd` applies when no `family` is given.
    For several responses `nu` is a dict by name, and `psi`, `noise_sd` and `family` may be too.
    """
    coding = [Covariate(name) for name in effects or {}]
    names: list[Any] = list(nu) if isinstance(nu, Mapping) else [None]
    components, families = each("psi", psi, names), each("family", family, names, optional=True)
    if len(names) > 1:
        families = [copy.deepcopy(own) for own in families]
    responses = [Response(basis, len(own), coding, kind) for own, kind in zip(components, families, strict=True)]
    response = dict(zip(names, responses, strict=True)) if isinstance(nu, Mapping) else responses[0]
    model = JointModel(Intensity(basis, len(phi), coding), response, latent)
    if any(len(sizes) != len(model.parts) for sizes in (effects or {}).values()):
        raise InputError(
            f"effects needs {len(model.parts)} numbers a covariate: the intensity's, then each response's."
        )
    nodes, weights = basis.domain.quadrature(basis.cells(1), basis.gram_order + 2)
    of_responses = [[mean, *own] for mean, own in zip(each("nu", nu, names), components, strict=True)]
    for side, (part, curves) in enumerate(zip(model.parts, [[mu, *phi], *of_responses], strict=True)):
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
    for part, given, sd in zip(responses, families, each("noise_sd", noise_sd, names), strict=True):
        if given is None:
            part.family.get_parameter("log_sd").fill_(math.log(sd))
    return model
