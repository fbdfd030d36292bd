"""The curves that a fit reports: each part's mean, components and effect curves, with pointwise bands."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.labels import free_name
from jointpp.inference.quantities import collapsed
from jointpp.inference.stencils import Stencil
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.smooth import reported_weights

_ALONG_A_SMOOTH = 101  # values


def point_index(points: np.ndarray, taken: Collection[Any] = ()) -> pd.Index:
    """Return times, or places in the plane, as the index of a table in which some names may be `taken`."""
    if points.ndim == 2:
        return pd.MultiIndex.from_arrays(points.T, names=[free_name(name, taken) for name in ("point_x", "point_y")])
    return pd.Index(points, name=free_name("point", taken))


def by_variable(tables: Mapping[str | None, pd.DataFrame]) -> pd.DataFrame:
    """Return the one table that has no label, or else join those of several responses under their names."""
    if None in tables:
        return tables[None]
    return pd.concat(tables, names=[free_name("variable", next(iter(tables.values())).index.names)])


@torch.no_grad()
def curve_table(model: JointModel, points: np.ndarray, average: bool = False, derivative: int = 0) -> pd.DataFrame:
    """Return every curve at these points. The means are for covariates at zero, or at their `average`."""
    table, columns = torch.cat(model.table(model.values(), linked=False)), dict[str, np.ndarray]()
    stencil = Stencil.of(model, None, points, derivative)
    for part in model.parts:
        design = stencil.applied(part.design.typical(stencil.points, average).T).T
        columns |= {name: (design @ curve).cpu().numpy() for name, curve in _curves(model, part, table, average)}
    return pd.DataFrame(columns, point_index(points))


@torch.no_grad()
def band_table(
    uncertainty: Uncertainty, points: np.ndarray, level: float, average: bool = False, derivative: int = 0
) -> pd.DataFrame:
    """Return `curve_table`, with pointwise limits beside each curve."""
    model = uncertainty.model
    table, columns = torch.cat(model.table(model.values(), linked=False)), dict[str, np.ndarray]()
    stencil = Stencil.of(model, None, points, derivative)
    for part in model.parts:
        design = stencil.applied(part.design.typical(stencil.points, average).T).T
        changes = dict(_curves(model, part, uncertainty.of_unlinked_table, average))
        for name, curve in _curves(model, part, table, average):
            columns |= uncertainty.linear(design, curve, changes[name]).band(name, level)
    return pd.DataFrame(columns, point_index(points))


@torch.no_grad()
def typical_band(uncertainty: Uncertainty, part: Part, points: np.ndarray, level: float) -> pd.DataFrame:
    """Return a part's predictor with its limits, for average covariates and scores of zero. Any links count too."""
    design, columns = part.design.typical(points), uncertainty.model.columns(part)
    found = uncertainty.linear(design, uncertainty.model.theta()[0, columns], uncertainty.of_theta[:, 0, columns])
    return pd.DataFrame(found.band(part.names.mean, level))


def _curves(model: JointModel, part: Part, table: Tensor, average: bool) -> Iterator[tuple[str, Tensor]]:
    """Yield the name and the coefficients of each curve of a part, from the model's table or from changes to it."""
    regressors = model.layout.regressors
    of_regressors, of_scores = table[..., model.columns(part)].tensor_split([regressors.width], dim=-2)
    yield part.names.mean, regressors.typical(average) @ of_regressors
    components = of_scores[..., model.places(part), :].unbind(-2)
    yield from zip(part.names.component_curves(part.scores.width), components, strict=True)
    for name, curve in part.effect_curves.items():
        yield name, of_regressors[..., regressors.positions([curve.by])[curve.position], :]


@torch.no_grad()
def smooth_table(uncertainty: Uncertainty, level: float) -> pd.DataFrame:
    """Return each smooth along the range of its covariate. Each averages zero over the data."""
    tables = {}
    for part in uncertainty.model.parts:
        for smooth in part.smooths:
            (values, design), weights = smooth.along_range(_ALONG_A_SMOOTH), reported_weights(smooth, part.smooths)
            centre, changes = (
                torch.stack([weight * source[part.name, name] for name, weight in weights.items()]).sum(0)
                for source in (uncertainty.centre, uncertainty.changes)
            )
            tables[part.name, smooth.name] = uncertainty.linear(design, centre, changes).table(level, pd.Index(values))
    if not tables:
        columns = ["side", "term", "value", "estimate", "se", "lower", "upper"]
        return pd.DataFrame(columns=columns).set_index(columns[:3])
    return pd.concat(tables, names=["side", "term", "value"])


def support_table(model: JointModel, points: np.ndarray) -> pd.DataFrame:
    """Return whether each part has data near each point."""
    return pd.DataFrame({part.name: part.seen(points) for part in model.parts}, point_index(points))


@torch.no_grad()
def loadings_at(model: JointModel, part: Part, points: np.ndarray) -> Tensor:
    """Return what each independent standard score adds to a part's predictor at these points: (points, scores)."""
    factor = model.latent.variance().sqrt() * model.factor() * ~collapsed(model)[:, None]
    return part.design.typical(points) @ model.shapes()[:, model.columns(part)].T @ factor


@torch.no_grad()
def score_sizes(model: JointModel, shares: pd.DataFrame) -> pd.Series:
    """Return each score's sd times its component's root mean square, under each part's weights at some points."""
    points = np.array(shares.index.tolist())
    squares = [model.basis.tensor(shares[part.name].to_numpy()) @ part.scores.at(points) ** 2 for part in model.parts]
    sizes = (torch.cat(squares) * model.covariance().diagonal()).sqrt()
    return pd.Series(sizes.tolist(), model.score_names, float, "score_size")
