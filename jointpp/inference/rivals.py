"""What two simpler analyses make of the same responses: pooling all measurements, and a mixed model.

Both ignore when and why the measurements were taken, and why follow-up ended. They keep the joint model's basis,
families, other terms and smoothing, so nothing else can make them differ from it.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from jointpp.data.events import Events
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.optimise import maximise
from jointpp.inference.covariance import covariances
from jointpp.inference.curves import by_variable, point_index
from jointpp.inference.estimates import Estimates
from jointpp.inference.freedom import Freedom
from jointpp.inference.quantities import effect_index, effects_of
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.terms.flares import Flares
from jointpp.model.terms.scores import Components

RIVALS = ("pooled", "mixed")


class Analysis(NamedTuple):
    """One model's view of the responses. It is all NaN if that model did not converge."""

    # For each response, the coefficients of its mean at average covariates, and below them a root of their covariance.
    means: list[Tensor]
    effects: Tensor  # (2, effects): the estimates and their standard errors

    @classmethod
    @torch.no_grad()
    def of(cls, uncertainty: Uncertainty, joint: JointModel) -> "Analysis":
        """Summarise a model, with its means in the columns that the `joint` model's responses have."""
        model, means = uncertainty.model, []
        for part, full in zip(model.responses, joint.responses, strict=True):
            mean, changes = model.theta()[:1, model.columns(part)], uncertainty.of_theta[:, 0, model.columns(part)]
            rows = torch.cat([mean, torch.linalg.qr(changes, mode="r").R])
            means.append(rows.new_zeros(len(rows), full.design.width))
            means[-1][:, full.design.positions(part.design.columns)] = rows
        errors = effects_of(model.responses, uncertainty.changes).norm(dim=0)
        return cls(
            means, torch.stack([effects_of(model.responses, uncertainty.centre), errors])[:, _shared_effects(model)]
        )


def rival_analyses(objective: Objective, events: Events, joint: Uncertainty) -> dict[str, Analysis]:
    """Fit both simpler analyses, each from the joint model's values."""
    if not joint.model.score_names and len(joint.model.parts) == len(joint.model.responses):  # it is their model
        return dict.fromkeys(RIVALS, Analysis.of(joint, joint.model))
    found = {}
    for name in RIVALS:
        model = _responses_alone(objective.model, pooled=name == "pooled")
        smoothing = defaultdict(float, objective.smoothing)
        rival = replace(objective, model=model, batches=model.batches(events), smoothing=smoothing, remembered=None)
        if maximise(rival, tolerance=1e-3).converged:
            root = covariances(rival, joint.freedom.overall)[0].roots[joint.method]
            found[name] = Analysis.of(Uncertainty(model, root, Freedom(joint.freedom.overall)), joint.model)
        else:
            means, effects = Analysis.of(joint, joint.model)
            found[name] = Analysis([mean * torch.nan for mean in means], effects * torch.nan)
    return found


def compared_means(joint: Uncertainty, analyses: dict[str, Analysis], points: np.ndarray, level: float) -> pd.DataFrame:
    """Return each analysis's mean of each response at these points, with its limits."""
    tables = {}
    for at, part in enumerate(joint.model.responses):
        design, columns = part.design.typical(points), dict[str, np.ndarray]()
        for name, analysis in analyses.items():
            curves = analysis.means[at] @ design.T
            columns |= Estimates(curves[0].numpy(), curves[1:].norm(dim=0).numpy(), joint.freedom.overall).band(
                name, level
            )
        tables[part.names.label] = pd.DataFrame(columns, point_index(points))
    return by_variable(tables)


def compared_effects(joint: Uncertainty, analyses: dict[str, Analysis], level: float) -> pd.DataFrame:
    """Return each analysis's effects on the responses, with their limits."""
    columns = dict[str, np.ndarray]()
    for name, (_, (values, errors)) in analyses.items():
        columns |= Estimates(values.numpy(), errors.numpy(), joint.freedom.overall).band(name, level)
    return pd.DataFrame(columns, effect_index(joint.model.responses)[_shared_effects(joint.model)])


def _shared_effects(model: JointModel) -> list[int]:
    """Return the positions, among the effects on the responses, of those that all three analyses have."""
    effects = [effect for part in model.responses for effect in part.effects]
    return [at for at, effect in enumerate(effects) if effect.role != "unplanned"]


@torch.no_grad()
def _responses_alone(joint: JointModel, pooled: bool) -> JointModel:
    """Return a copy of the responses at the joint model's values, without their scores if they are `pooled`."""
    joint = joint.copy()
    for part in joint.responses:
        part.terms = nn.ModuleList(term for term in part.each_term() if not isinstance(term, Flares))
        if pooled:
            part.terms[1] = Components(joint.basis, 0)
    model = JointModel(None, joint.by_response(joint.responses), None if pooled else joint.latent)
    if model.score_names:
        model.set_factor(joint.factor()[joint.sides[1]])
    return model
