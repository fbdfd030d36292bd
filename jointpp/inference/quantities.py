"""The scalars and curves that a fit reports, and which of its components have no variance."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.model.joint import JointModel
from jointpp.model.part import Part
from jointpp.model.unknowns import Values

BOUNDARY = 0.9999  # a correlation beyond this is 1, to the optimiser's precision
_COLLAPSED = 1e-3  # a component's root mean square effect, on the log intensity or relative to the noise

Pairs = list[tuple[int, int]]


def score_pairs(model: JointModel) -> dict[str, Pairs]:
    """The positions of the pairs of scores whose correlations are reported, by quantity."""
    u, *v = (range(block.start, block.stop) for block in model.blocks)
    return {
        "cross_correlation": list(product(u, (score for own in v for score in own))),
        "response_correlation": [pair for first, second in combinations(v, 2) for pair in product(first, second)],
    }


def pair_names(model: JointModel, pairs: Pairs) -> list[str]:
    names = model.score_names
    return [f"{names[first]}, {names[second]}" for first, second in pairs]


def entries(matrices: Tensor, pairs: Pairs) -> Tensor:
    """(..., p, p) to (..., pairs)."""
    return matrices[..., [first for first, _ in pairs], [second for _, second in pairs]]


def effect_quantity(part: Part) -> str:
    return part.named(f"{part.kind}_effect")


def effects_of(model: JointModel, values: Values) -> Tensor:
    """Every part's effects, along the last axis."""
    return torch.cat([values[part.name, unknown] for part in model.parts for unknown in part.effect_names()], dim=-1)


def quantity_index(model: JointModel) -> pd.MultiIndex:
    pairs = {quantity: pair_names(model, own) for quantity, own in score_pairs(model).items()}
    groups = {"cross_covariance": pairs["cross_correlation"], **pairs, "score_sd": model.score_names}
    for part in model.parts:
        groups[effect_quantity(part)] = [name for names in part.effect_names().values() for name in names]
    groups["parameter"] = list(other_estimates(model))
    rows = [(quantity, term) for quantity, terms in groups.items() for term in terms]
    return pd.MultiIndex.from_tuples(rows, names=["quantity", "term"])


@torch.no_grad()
def quantities(model: JointModel) -> pd.Series:
    """For a model in the paper's form.

    A correlation with a collapsed score is undefined, and given as 0. An effect that is not estimable is NaN.
    """
    pairs, covariance, values = score_pairs(model), model.covariance(), model.values()
    for part in model.parts:
        for key, estimable in part.estimable_effects().items():
            values[part.name, key] = values[part.name, key].where(estimable, torch.nan)
    found = [
        entries(covariance, pairs["cross_correlation"]),
        *(entries(correlation(model), own) for own in pairs.values()),
        covariance.diagonal().sqrt(),
        effects_of(model, values),
        *other_estimates(model).values(),
    ]
    return pd.Series(torch.cat([value.flatten() for value in found]).cpu().numpy(), quantity_index(model))


def cross_table(model: JointModel, values: pd.Series, quantity: str) -> pd.DataFrame:
    """One of the two cross quantities, with rows u1… and columns v1…."""
    u, v = (model.score_names[side] for side in model.sides)
    return pd.DataFrame(values[values.index.get_level_values(0) == quantity].to_numpy().reshape(len(u), len(v)), u, v)


@torch.no_grad()
def curve_table(model: JointModel, points: np.ndarray, average: bool = False) -> pd.DataFrame:
    """Each part's mean, components and effect curves. The means are for covariates at zero, or at their `average`."""
    columns, design, values = dict[str, Tensor](), model.basis.at(points), model.values()
    for part in model.parts:
        names = [part.mean_name, *part.component_names, *part.effect_curve_names]
        columns |= dict(zip(names, (design @ curve_coefficients(part, values, average)).T, strict=True))
    return pd.DataFrame({name: column.cpu().numpy() for name, column in columns.items()}, point_index(points))


def curve_coefficients(part: Part, values: Values, average: bool) -> Tensor:
    """Those curves of one part, as columns. They are linear in the values, which may have leading axes."""
    mean = values[part.name, "mean"] if average else values[part.name, "mean"] - part.of_centre(values)
    effects = part.effect_rows(values)[..., part.curved_columns, :]
    return torch.cat([mean[..., None], values[part.name, "components"], effects.mT], dim=-1)


def point_index(points: np.ndarray) -> pd.Index:
    if points.ndim == 2:
        return pd.MultiIndex.from_arrays(points.T, names=["point_x", "point_y"])
    return pd.Index(points, name="point")


@torch.no_grad()
def pointwise_correlation(model: JointModel, points: np.ndarray) -> dict[str, np.ndarray]:
    """For each part a unit row at each point, such that a(s) · b(t) = Corr(one part at s, another at t)."""
    factor, design = model.factor() * ~collapsed(model)[:, None], model.basis.at(points)
    rows = {
        part.name: design @ part.frame() @ factor[block] for part, block in zip(model.parts, model.blocks, strict=True)
    }
    return {name: torch.nn.functional.normalize(own, dim=-1, eps=1e-300).cpu().numpy() for name, own in rows.items()}


def other_estimates(model: JointModel) -> dict[str, Tensor]:
    return {name: value for part in model.parts for name, value in part.estimates().items()} | model.latent.estimates()


@torch.no_grad()
def collapsed(model: JointModel) -> Tensor:
    """Which scores have a variance of zero, to the optimiser's precision."""
    units = model.basis.tensor([part.unit() for part in model.parts for _ in range(part.components)])
    return (model.covariance().diagonal() / model.measure).sqrt() < _COLLAPSED * units


@torch.no_grad()
def correlation(model: JointModel) -> Tensor:
    rows = torch.nn.functional.normalize(model.factor(), eps=1e-300) * ~collapsed(model)[:, None]
    return (rows @ rows.T).clamp(-1, 1)


def correlation_changes(correlation: Tensor, changes: Tensor) -> Tensor:
    """From small changes to a covariance matrix, each entry in units of its two standard deviations."""
    relative = changes.diagonal(dim1=1, dim2=2) / 2
    return changes - correlation * (relative[:, None] + relative[..., None])


def canonical_correlations(model: JointModel) -> np.ndarray:
    """Between u and v, decreasing. In the paper's form the u are uncorrelated, and so are one response's v."""
    (u, v), matrix = model.sides, correlation(model)
    variances, axes = torch.linalg.eigh(matrix[v, v])
    whitened = axes * variances.clamp(min=1e-300).rsqrt() * (variances > 1 - BOUNDARY)
    return torch.linalg.svdvals(matrix[u, v] @ whitened).clamp(max=1).cpu().numpy()


def on_boundary(model: JointModel) -> bool:
    """Whether a canonical correlation is 1."""
    return bool((canonical_correlations(model) > BOUNDARY).any())


@torch.no_grad()
def score_sizes(model: JointModel, shares: pd.DataFrame) -> pd.Series:
    """Each score's sd times its component's root mean square, under these weights for each part at some points."""
    design = model.basis.at(np.array(shares.index.tolist()))
    squares = [model.basis.tensor(shares[part.name].to_numpy()) @ (design @ part.frame()) ** 2 for part in model.parts]
    sizes = (torch.cat(squares) * model.covariance().diagonal()).sqrt()
    return pd.Series(sizes.tolist(), model.score_names, float, "score_size")
