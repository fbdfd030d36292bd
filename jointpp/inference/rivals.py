"""What two simpler analyses make of the same responses: pooling all measurements, and a mixed model.

Both ignore when the measurements were taken and why follow-up ended. They keep the joint model's basis, families,
covariates and smoothing, so nothing else can make them differ from it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.engine.rows import Piece, Rows
from jointpp.estimation.objective import Objective
from jointpp.estimation.optimise import maximise
from jointpp.inference.covariance import covariance_roots
from jointpp.inference.quantities import point_index
from jointpp.inference.uncertainty import Uncertainty, degrees_of_freedom, measured_subjects
from jointpp.model.frame import Frame
from jointpp.model.intensity import Intensity
from jointpp.model.joint import JointModel
from jointpp.model.unknowns import Orthonormal, Unknown

RIVALS = ("pooled", "mixed")
_SIDES = {"": 0, "_lower": -1, "_upper": 1}


class Analysis(NamedTuple):
    """One model's view of the responses. It is all NaN if that model did not converge."""

    means: Tensor  # (responses, 1 + q, q): the coefficients at average covariates, then a root of their covariance
    effects: Tensor  # (2, effects): estimates and standard errors

    @classmethod
    @torch.no_grad()
    def of(cls, uncertainty: Uncertainty) -> "Analysis":
        values, changes, means, effects = uncertainty.centre, uncertainty.changes, [], []
        for part in uncertainty.model.responses:
            root = torch.linalg.qr(changes[part.name, "mean"], mode="r").R
            means.append(torch.cat([values[part.name, "mean"][None], root]))
            for key, estimable in part.estimable_effects().items():
                own = torch.stack([values[part.name, key], changes[part.name, key].norm(dim=0)])
                effects.append(own.where(estimable, torch.nan))
        return cls(torch.stack(means), torch.cat(effects, dim=1))


def rival_analyses(objective: Objective, events: Events, joint: Analysis) -> dict[str, Analysis]:
    found = {}
    for name in RIVALS:
        model = _without_timing(objective.model, pooled=name == "pooled")
        rival = replace(objective, model=model, batches=model.batches(events), remembered=None)
        if maximise(rival, tolerance=1e-3).converged:
            root = covariance_roots(rival)["sandwich"]
            found[name] = Analysis.of(Uncertainty(model, root, degrees_of_freedom(model, measured_subjects(events))))
        else:
            found[name] = Analysis(joint.means * torch.nan, joint.effects * torch.nan)
    return found


def compared_means(model: JointModel, analyses: dict[str, Analysis], points: np.ndarray, t: float) -> pd.DataFrame:
    """With limits at t standard errors."""
    design, tables = model.basis.at(points), {}
    for at, part in enumerate(model.responses):
        curves = {name: own.means[at] @ design.T for name, own in analyses.items()}
        columns = _with_limits({name: (own[0], own[1:].norm(dim=0)) for name, own in curves.items()}, t)
        tables[part.label] = pd.DataFrame(columns, point_index(points))
    return tables[None] if None in tables else pd.concat(tables, names=["variable"])


def compared_effects(model: JointModel, analyses: dict[str, Analysis], t: float) -> pd.DataFrame:
    rows = [(part.name, name) for part in model.responses for names in part.effect_names().values() for name in names]
    columns = _with_limits({name: (own.effects[0], own.effects[1]) for name, own in analyses.items()}, t)
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(rows, names=["side", "covariate"]))


def _with_limits(estimates: dict[str, tuple[Tensor, Tensor]], t: float) -> dict[str, np.ndarray]:
    return {
        name + suffix: (middle + side * t * se).cpu().numpy()
        for name, (middle, se) in estimates.items()
        for suffix, side in _SIDES.items()
    }


@torch.no_grad()
def _without_timing(joint: JointModel, pooled: bool) -> JointModel:
    """A copy of the responses alone, at the joint model's values."""
    joint = joint.copy()
    ignored, root = _Ignored(joint.basis, 0, joint.intensity.covariates), joint.factor()[joint.sides[1]]
    ignored.covariate_centre.copy_(joint.intensity.covariate_centre)
    for part in joint.responses if pooled else ():
        part.components, part.frame = 0, Frame(part.frame()[:, :0])
    model = JointModel(ignored, joint.by_response(joint.responses), None if pooled else joint.latent)
    if model.score_names:
        model.set_factor(root)
    return model


class _Ignored(Intensity):
    """Points that say nothing: they have one row of no weight, and nothing to estimate."""

    def unknowns(self) -> list[Unknown | Orthonormal]:
        mean, effects, frame = super().unknowns()
        fixed = [Unknown(own.key, own.value(), free=torch.zeros_like(own.value())) for own in (mean, effects)]
        return [*fixed, replace(frame, penalty=None)]

    def estimable_effects(self) -> dict[str, Tensor]:
        return {}

    def sizes(self, events: Events) -> tuple[int, np.ndarray]:
        return 1, np.zeros(len(events), dtype=int)

    def pieces(self, events: Events, groups: list[np.ndarray]) -> Iterator[Piece]:
        for group in groups:
            tally = self.mean.new_zeros(len(group), self.width)
            yield Piece([Rows(tally[:1], tally[0, :1].log())], tally, tally[:, 0], tally[0])
