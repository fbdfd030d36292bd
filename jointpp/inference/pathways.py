"""How a rate with memory depends on the past, in the terms that users ask about."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from jointpp.errors import InputError
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel


class Pathway(NamedTuple):
    """For a subject whose curve of one response is `sd` above the mean: what that adds to its log rate, in two ways."""

    response: str
    sd: float  # between subjects
    through_reading: float
    through_scores: float


@torch.no_grad()
def gap_effect(uncertainty: Uncertainty, gaps: np.ndarray, level: float) -> pd.DataFrame:
    model = uncertainty.model
    if model.memory is None or model.memory.curve is None:
        raise InputError("gap_effect needs a fit with memory='gap'.")
    if gaps.ndim != 1 or not (gaps >= 0).all():
        raise InputError(f"gaps must be a list of non-negative lengths of time; got {gaps.tolist()}.")
    design = model.memory.curve.design(gaps)
    margin = uncertainty.critical(level) * (uncertainty.changes[model.intensity.name, "gap"] @ design.T).norm(dim=0)
    logs: Any = {
        name: design @ model.memory.gap + side * margin for name, side in (("ratio", 0), ("lower", -1), ("upper", 1))
    }
    return pd.DataFrame({name: values.exp().cpu().numpy() for name, values in logs.items()}, pd.Index(gaps, name="gap"))


@torch.no_grad()
def pathways(model: JointModel) -> list[Pathway]:
    """The regression of the log rate on each response's curve, between subjects and averaged over places with data."""
    if model.memory is None:
        return []
    grid, factor, found = model.basis.domain.grid(200), model.factor() * model.latent.variance().sqrt(), []
    for (name, *_), effect, part, block in zip(
        model.memory.readings, model.memory.last, model.responses, model.blocks[1:], strict=False
    ):
        design = model.basis.at(grid[part.seen(grid)])
        rate, curve = design @ model.intensity.frame() @ factor[model.blocks[0]], design @ part.frame() @ factor[block]
        if sd := float(curve.square().sum(1).mean().sqrt()):
            found.append(Pathway(name, sd, float(effect) * sd, float((rate * curve).sum(1).mean()) / sd))
    return found
