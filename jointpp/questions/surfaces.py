"""The covariance of subjects' curves between each two points."""

import numpy as np
import pandas as pd
import torch

from jointpp.data.labels import Labels
from jointpp.errors import InputError
from jointpp.inference.curves import loadings_at, point_index
from jointpp.inference.stencils import check_visits
from jointpp.limits import check_memory
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.questions.means import parts_named
from jointpp.questions.record import Record


def varying_parts(model: JointModel, labels: Labels, of: str) -> list[Part]:
    """Return the parts that `of` names, once it is known that subjects' curves differ in some of them."""
    parts = [part for named in parts_named(model, labels, of).values() for part in named]
    if not any(model.shapes()[:, model.columns(part)].any() for part in parts):
        raise InputError(
            f"The {parts[0].name} has no components, so subjects' curves do not vary. Fit it with a 'level' or more."
        )
    return parts


@torch.no_grad()
def covariance_table(model: JointModel, record: Record, parts: list[Part], points: np.ndarray) -> pd.DataFrame:
    """Return the covariance of the parts' predictors, with a row and a column for each part and point.

    A response with a component for each visit includes its noise, since only the sum of the two is identified.
    """
    check_memory(f"A covariance between {len(points):,} points", 2.0 * (len(parts) * len(points)) ** 2, "Select fewer.")
    for part in parts:
        check_visits(part, points)
    loadings, index = torch.cat([loadings_at(model, part, points) for part in parts]), point_index(points)
    if len(parts) > 1:
        index = pd.concat({part.column(record.labels): index.to_frame() for part in parts}, names=["variable"]).index
    noise = [float(part.family.noise_sd() or 0) if part.name in record.saturated else 0.0 for part in parts]
    of_noise = np.kron(np.diag(np.square(noise)), points[:, None] == points) if any(noise) else 0
    return pd.DataFrame((loadings @ loadings.T).cpu().numpy() + of_noise, index, index)
