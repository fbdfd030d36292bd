"""The curves that a fit reports: each part's mean, components and effect curves, with pointwise bands."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.inference.quantities import collapsed
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part

SIDES = {"": 0, "_lower": -1, "_upper": 1}  # the suffixes of an estimate and of its two limits


def point_index(points: np.ndarray) -> pd.Index:
    """Return times, or places in the plane, as the index of a table."""
    if points.ndim == 2:
        return pd.MultiIndex.from_arrays(points.T, names=["point_x", "point_y"])
    return pd.Index(points, name="point")


def with_limits(name: str, middle: Tensor, margin: Tensor) -> dict[str, np.ndarray]:
    """Return the three columns of an estimate that has this margin on either side."""
    return {name + suffix: (middle + side * margin).cpu().numpy() for suffix, side in SIDES.items()}


def errors_at(design: Tensor, changes: Tensor) -> Tensor:
    """Return the standard errors of design · coefficients, given the changes to the coefficients."""
    return (design @ torch.linalg.qr(changes, mode="r").R.T).norm(dim=-1)


@torch.no_grad()
def curve_table(model: JointModel, points: np.ndarray, average: bool = False) -> pd.DataFrame:
    """Return every curve at these points. The means are for covariates at zero, or at their `average`."""
    table, columns = torch.cat(model.table(model.values(), linked=False)), dict[str, np.ndarray]()
    for part in model.parts:
        design = part.design.typical(points, average)
        columns |= {name: (design @ own).cpu().numpy() for name, own in _curves(model, part, table, average)}
    return pd.DataFrame(columns, point_index(points))


@torch.no_grad()
def band_table(uncertainty: Uncertainty, points: np.ndarray, level: float, average: bool = False) -> pd.DataFrame:
    """Return `curve_table`, with pointwise limits beside each curve."""
    model, critical = uncertainty.model, uncertainty.critical(level)
    table, columns = torch.cat(model.table(model.values(), linked=False)), dict[str, np.ndarray]()
    for part in model.parts:
        design = part.design.typical(points, average)
        changes = dict(_curves(model, part, uncertainty.of_unlinked_table, average))
        for name, own in _curves(model, part, table, average):
            columns |= with_limits(name, design @ own, critical * errors_at(design, changes[name]))
    return pd.DataFrame(columns, point_index(points))


@torch.no_grad()
def typical_band(uncertainty: Uncertainty, part: Part, points: np.ndarray, level: float) -> pd.DataFrame:
    """Return a part's predictor with its limits, for average covariates and scores of zero. Any links count too."""
    design, columns = part.design.typical(points), uncertainty.model.columns(part)
    margin = uncertainty.critical(level) * errors_at(design, uncertainty.of_theta[:, 0, columns])
    return pd.DataFrame(with_limits(part.names.mean, design @ uncertainty.model.theta()[0, columns], margin))


def _curves(model: JointModel, part: Part, table: Tensor, average: bool) -> Iterator[tuple[str, Tensor]]:
    """Yield the name and the coefficients of each curve of a part, from the model's table or from changes to it."""
    regressors = model.layout.regressors
    of_regressors, of_scores = table[..., model.columns(part)].tensor_split([regressors.width], dim=-2)
    yield part.names.mean, regressors.typical(average) @ of_regressors
    components = of_scores[..., model.places(part), :].unbind(-2)
    yield from zip(part.names.component_curves(part.scores.width), components, strict=True)
    for term in part.each_term():
        for name, (columns, position) in term.curves(part.names).items():
            yield name, of_regressors[..., regressors.positions([columns])[position], :]


def support_table(model: JointModel, points: np.ndarray) -> pd.DataFrame:
    """Return whether each part has data near each point."""
    return pd.DataFrame({part.name: part.seen(points) for part in model.parts}, point_index(points))


def effect_curve_names(part: Part) -> list[str]:
    """Return the names of a part's effects that are curves, such as "nu:arm[b]"."""
    return [name for term in part.each_term() for name in term.curves(part.names)]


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
