"""The scalars that a fit reports, and which of its scores have no variance."""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.effects import distinct_names
from jointpp.model.terms.parameters import Values

BOUNDARY = 0.9999  # a correlation beyond this is 1, to the optimiser's precision
_COLLAPSED = 1e-3  # a component's root mean square effect, on a log scale or relative to the noise

Pairs = list[tuple[int, int]]


def score_pairs(model: JointModel) -> dict[str, Pairs]:
    """Return the positions of the pairs of scores whose correlations are reported, by the name of the quantity."""
    places = {part: range(span.start, span.stop) for part, span in zip(model.parts, model.layout.scores, strict=True)}
    u, v = (range(side.start, side.stop) for side in model.sides)
    between = (product(places[first], places[second]) for first, second in combinations(model.responses, 2))
    within = (combinations(places[part], 2) for part in model.parts if part not in model.shaped)
    return {
        "cross_correlation": list(product(u, v)),
        "response_correlation": [pair for pairs in between for pair in pairs],
        "line_correlation": [pair for pairs in within for pair in pairs],
    }


def pair_names(model: JointModel, pairs: Pairs) -> list[str]:
    """Return a name such as "u1, v2" for each pair of scores."""
    names = model.score_names
    return [f"{names[first]}, {names[second]}" for first, second in pairs]


def entries(matrices: Tensor, pairs: Pairs) -> Tensor:
    """Pick these pairs' entries from matrices of shape (..., scores, scores), giving (..., pairs)."""
    return matrices[..., [first for first, _ in pairs], [second for _, second in pairs]]


def effect_quantity(part: Part) -> str:
    """Return what a part's effects are called in the table of intervals, such as "response_effect[bili]"."""
    return part.names.of(f"{part.names.kind}_effect")


def sd_quantity(part: Part) -> str:
    """Return what the standard deviations of a part's random intercepts are called, such as "response_sd"."""
    return part.names.of(f"{part.names.kind}_sd")


def effect_index(parts: Sequence[Part]) -> pd.MultiIndex:
    """Return the part and the name of each of these parts' effects."""
    rows = [(part.name, name) for part in parts for name in distinct_names(part.effects)]
    return pd.MultiIndex.from_tuples(rows, names=["side", "covariate"])


def effects_of(parts: Sequence[Part], values: Values) -> Tensor:
    """Return these parts' effects along the last axis, from values or changes. One that is not estimable is NaN."""
    reported = [(part.name, term) for part in parts for term in part.each_term() if term.effects]
    effects = [values[name, term.name].where(term.estimable(), torch.nan) for name, term in reported]
    return torch.cat([values[parts[0].name, "mean"][..., :0], *effects], dim=-1)


def with_intercept(model: JointModel) -> list[Part]:
    """Return the parts whose mean is a constant, and so has one number to report."""
    return [part for part in model.parts if not part.mean.smooth]


def intercepts(model: JointModel, values: Values) -> Tensor:
    """Return those parts' predictors where every covariate is zero, along the last axis, from values or changes."""
    each = ([term.at_zero(values[part.name, term.name]) for term in part.each_term()] for part in with_intercept(model))
    nothing = values[model.parts[0].name, "mean"][..., :0]
    return torch.cat([nothing, *(torch.stack(pieces, dim=-1).sum(-1, keepdim=True) for pieces in each)], dim=-1)


def quantity_index(model: JointModel) -> pd.MultiIndex:
    """Return the quantity and the term of every reported scalar."""
    pairs = {quantity: pair_names(model, of_kind) for quantity, of_kind in score_pairs(model).items()}
    groups = {"cross_covariance": pairs["cross_correlation"], **pairs, "score_sd": model.score_names}
    groups |= {effect_quantity(part): distinct_names(part.effects) for part in model.parts}
    groups["intercept"] = [part.name for part in with_intercept(model)]
    for part in model.parts:
        groups[sd_quantity(part)] = [term.grouping for term in part.random_intercepts]
    groups["parameter"] = list(other_estimates(model))
    rows = [(quantity, term) for quantity, terms in groups.items() for term in terms]
    return pd.MultiIndex.from_tuples(rows, names=["quantity", "term"])


@torch.no_grad()
def quantities(model: JointModel) -> pd.Series:
    """Return every reported scalar of a model in the paper's form.

    A correlation with a collapsed score is undefined, and is given as 0. An effect that is not estimable is NaN.
    """
    pairs, covariance = score_pairs(model), model.covariance()
    found = [
        entries(covariance, pairs["cross_correlation"]),
        *(entries(correlation(model), of_kind) for of_kind in pairs.values()),
        covariance.diagonal().sqrt(),
        effects_of(model.parts, model.values()),
        intercepts(model, model.values()),
        model.basis.tensor([term.sd for part in model.parts for term in part.random_intercepts]),
        *other_estimates(model).values(),
    ]
    return pd.Series(torch.cat([value.flatten() for value in found]).cpu().numpy(), quantity_index(model))


def cross_table(model: JointModel, values: pd.Series, quantity: str) -> pd.DataFrame:
    """Arrange the values of the cross-covariance or the cross-correlation with rows u1… and columns v1…."""
    u, v = (model.score_names[side] for side in model.sides)
    return pd.DataFrame(values[values.index.get_level_values(0) == quantity].to_numpy().reshape(len(u), len(v)), u, v)


def effect_table(model: JointModel, intervals: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a table of intervals that are effects, indexed by the part and the covariate."""
    is_effect = intervals.index.get_level_values("quantity").isin(map(effect_quantity, model.parts))
    return intervals[is_effect].set_axis(effect_index(model.parts))


def other_estimates(model: JointModel) -> dict[str, Tensor]:
    """Return the reported parameters of the families and of the score distribution."""
    of_families = {
        part.names.of(name): value for part in model.responses for name, value in part.family.estimates().items()
    }
    of_families |= {
        f"{name}[{part.name}]": value for part in model.outcomes for name, value in part.family.estimates().items()
    }
    return of_families | model.latent.estimates()


def noise_sds(model: JointModel) -> Any:
    """Return the sd of the response's Gaussian noise, or NaN if it has none. For a list of responses, a Series."""
    noises = [part.family.noise_sd() for part in model.responses] or [None]
    sds = [np.nan if noise is None else noise.item() for noise in noises]
    labels = [part.names.label for part in model.responses]
    return pd.Series(sds, labels, name="noise_sd") if any(labels) else sds[0]


@torch.no_grad()
def collapsed(model: JointModel) -> Tensor:
    """Return which scores have a variance of zero, to the optimiser's precision."""
    owners = [part for part in model.parts for _ in range(part.scores.width)]
    units = model.basis.tensor([float(part.family.noise_sd() or part.spread) for part in owners])
    return model.covariance().diagonal().sqrt() * model.score_sizes() < _COLLAPSED * units


@torch.no_grad()
def correlation(model: JointModel) -> Tensor:
    """Return the correlation matrix of the scores, with zeros for those that have collapsed."""
    rows = torch.nn.functional.normalize(model.factor(), eps=1e-300) * ~collapsed(model)[:, None]
    return (rows @ rows.T).clamp(-1, 1)


def correlation_changes(correlation: Tensor, changes: Tensor) -> Tensor:
    """Return how small changes to a covariance, each entry in units of its two sds, change the correlations."""
    relative = changes.diagonal(dim1=1, dim2=2) / 2
    return changes - correlation * (relative[:, None] + relative[..., None])


def canonical_correlations(model: JointModel) -> np.ndarray:
    """Return the canonical correlations between the u and the v, in decreasing order."""
    matrix = correlation(model)

    def whitening(side: slice) -> Tensor:
        variances, axes = torch.linalg.eigh(matrix[side, side])
        return axes * variances.clamp(min=1e-300).rsqrt() * (variances > 1 - BOUNDARY)

    u, v = model.sides
    return torch.linalg.svdvals(whitening(u).T @ matrix[u, v] @ whitening(v)).clamp(max=1).cpu().numpy()


def on_boundary(model: JointModel) -> bool:
    """Return whether a canonical correlation is 1."""
    return bool((canonical_correlations(model) > BOUNDARY).any())
