"""A model built from known curves."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from jointpp.data.covariates import Covariate
from jointpp.errors import InputError
from jointpp.model.basis import Basis
from jointpp.model.families.family import Family
from jointpp.model.joint import JointModel
from jointpp.model.latent import Latent
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.response import Response
from jointpp.options import each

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
    """Build a model with known curves, to simulate from.

    The curves are projected on the basis, and each part's components are made orthonormal in turn. For several
    responses `nu` is a dict by name, and `psi`, `noise_sd` and `family` may be dicts too.

    Parameters
    ----------
    basis : Basis
        The basis of the model.
    mu, nu : callable
        The mean log intensity and the mean response, as functions of a NumPy array of points.
    phi, psi : sequence of callable, optional
        The components of the log intensity and of the response.
    covariance : array_like
        The covariance of the scores (u, v).
    noise_sd : float, default 1.0
        The standard deviation of the noise, for a response without a `family`.
    effects : dict, optional
        For each numeric covariate, its effect on the log intensity and then on each response.
    latent : Latent, optional
        The distribution of the scores. The default is `Gaussian`.
    family : Family, optional
        The distribution of the responses. The default is `Normal`.

    Returns
    -------
    JointModel
    """
    coding = [Covariate(name) for name in effects or {}]
    names: list[Any] = list(nu) if isinstance(nu, Mapping) else [None]
    components, families = each("psi", psi, names), each("family", family, names, optional=True)
    if len(names) > 1:
        families = [copy.deepcopy(kind) for kind in families]
    responses = [Response(basis, len(psis), coding, kind) for psis, kind in zip(components, families, strict=True)]
    response = dict(zip(names, responses, strict=True)) if isinstance(nu, Mapping) else responses[0]
    model = JointModel(Intensity(basis, len(phi), coding), response, latent)
    if any(len(sizes) != len(model.parts) for sizes in (effects or {}).values()):
        raise InputError(
            f"effects needs {len(model.parts)} numbers a covariate: the intensity's, then each response's."
        )
    nodes, weights = basis.domain.quadrature(basis.cells(1), basis.gram_order + 2)
    of_responses = [[mean, *psis] for mean, psis in zip(each("nu", nu, names), components, strict=True)]
    for side, (part, curves) in enumerate(zip(model.parts, [[mu, *phi], *of_responses], strict=True)):
        values = np.stack([weights * curve(nodes) for curve in curves], axis=1)
        coefficients = basis.at(nodes).T @ basis.tensor(values)
        part.mean.coefficients.copy_(coefficients[:, 0])
        part.scores.frame.move_to(coefficients[:, 1:])
        if effects:
            of_part = [sizes[side] for sizes in effects.values()]
            model.terms[part.name, "effects"].coefficients.copy_(basis.tensor(of_part))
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
