"""The scalars and curves that a fit reports, and which of its components have no variance."""

from itertools import product

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.covariates import column_names
from jointpp.model.joint import JointModel

BOUNDARY = 0.9999  # a correlation beyond this is 1, to the optimiser's precision
_COLLAPSED = 1e-3  # a component's root mean square effect, on the log intensity or relative to the noise


def quantity_index(model: JointModel) -> pd.MultiIndex:
    u, v = (model.score_names[block] for block in model.blocks)
    pairs, covariates = [f"{a}, {b}" for a, b in product(u, v)], column_names(model.intensity.covariates)
    groups = {
        "cross_covariance": pairs,
        "cross_correlation": pairs,
        "score_sd": u + v,
        "intensity_effect": covariates,
        "response_effect": covariates,
        "parameter": list(other_estimates(model)),
    }
    rows = [(quantity, term) for quantity, terms in groups.items() for term in terms]
    return pd.MultiIndex.from_tuples(rows, names=["quantity", "term"])


@torch.no_grad()
def quantities(model: JointModel) -> pd.Series:
    """For a model in the paper's form. A correlation with a collapsed score is undefined, and given as 0."""
    (u, v), covariance = model.blocks, model.covariance()
    values = [covariance[u, v], correlation(model)[u, v], covariance.diagonal().sqrt()]
    values += [part.effects for part in model.parts] + list(other_estimates(model).values())
    return pd.Series(torch.cat([value.flatten() for value in values]).cpu().numpy(), quantity_index(model))


def cross_table(model: JointModel, values: pd.Series, quantity: str) -> pd.DataFrame:
    """One of the two cross quantities, with rows u1… and columns v1…."""
    entries = values[values.index.get_level_values(0) == quantity].to_numpy()
    return pd.DataFrame(entries.reshape(model.components), *(model.score_names[block] for block in model.blocks))


@torch.no_grad()
def curve_table(model: JointModel, points: np.ndarray, average: bool = False) -> pd.DataFrame:
    """μ, the φ, ν and the ψ. The means are for covariates at zero, or at their `average`."""
    columns = {}
    for part, mean_name, name in zip(model.parts, ("mu", "nu"), ("phi", "psi"), strict=True):
        mean, components = part(model.basis.tensor(points))
        columns[mean_name] = mean + average * (part.covariate_centre @ part.effects)
        columns |= {f"{name}{k + 1}": column for k, column in enumerate(components.T)}
    planar = points.ndim == 2
    index = (
        pd.MultiIndex.from_arrays(points.T, names=["point_x", "point_y"]) if planar else pd.Index(points, name="point")
    )
    return pd.DataFrame({name: column.cpu().numpy() for name, column in columns.items()}, index)


@torch.no_grad()
def pointwise_correlation(model: JointModel, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit rows a and b, one for each point, such that a(s) · b(t) = Corr(log intensity at s, response at t)."""
    loadings = model.unpack().frames @ (model.factor() * ~collapsed(model)[:, None])
    a, b = torch.nn.functional.normalize(model.basis.at(points) @ loadings, dim=-1, eps=1e-300).cpu().numpy()
    return a, b


def other_estimates(model: JointModel) -> dict[str, Tensor]:
    return model.response.family.estimates() | model.latent.estimates()


@torch.no_grad()
def collapsed(model: JointModel) -> Tensor:
    """Which scores have a variance of zero, to the optimiser's precision."""
    effect, noise = (model.covariance().diagonal() / model.measure).sqrt(), model.response.family.noise_sd()
    effect[model.blocks[1]] /= 1 if noise is None else noise
    return effect < _COLLAPSED


@torch.no_grad()
def correlation(model: JointModel) -> Tensor:
    rows = torch.nn.functional.normalize(model.factor(), eps=1e-300) * ~collapsed(model)[:, None]
    return (rows @ rows.T).clamp(-1, 1)


def canonical_correlations(model: JointModel) -> np.ndarray:
    """Between u and v, decreasing. In the paper's form they are the cross-correlations' singular values."""
    return torch.linalg.svdvals(correlation(model)[model.blocks]).clamp(max=1).cpu().numpy()
