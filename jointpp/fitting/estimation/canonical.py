"""The paper's form of a model: uncorrelated scores within each part, decreasing variances and fixed signs."""

import math

import scipy
import torch
from torch import Tensor

from jointpp.model.joint import FACTOR, JointModel
from jointpp.model.parts.part import Part


@torch.no_grad()
def to_paper_form(model: JointModel) -> None:
    """Rotate the components whose shapes are estimated, which changes neither the likelihood nor the penalty.

    Each component's integral over the places with data is made positive. If it is zero, its largest coefficient is.
    If the components or their covariance are held, they keep their signs instead.
    """
    rotations = {}
    for part in model.shaped:
        axes = torch.linalg.svd(model.factor()[model.places(part)], full_matrices=False).U
        frame = part.scores.value() @ axes
        largest = frame.gather(0, frame.abs().argmax(0, keepdim=True))[0]
        level = _average_where_seen(part) @ frame
        rotations[part] = axes * level.where(level.abs() > 1e-8, largest).sign()
        if model.held & {FACTOR, (part.name, part.scores.name)}:
            rotations[part] = axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    _rotate(model, rotations)


@torch.no_grad()
def align(model: JointModel, reference: JointModel) -> None:
    """Put a model in the paper's form, with its components ordered and signed to match those of another."""
    to_paper_form(model)
    rotations = {}
    for part, target in zip(model.shaped, reference.shaped, strict=True):
        overlap = part.scores.value().T @ target.scores.value()
        rows, columns = scipy.optimize.linear_sum_assignment(overlap.abs().cpu().numpy(), maximize=True)
        rotations[part] = torch.zeros_like(overlap)
        rotations[part][rows, columns] = torch.where(overlap[rows, columns] < 0, -1, 1).to(overlap)
    _rotate(model, rotations)


def _average_where_seen(part: Part) -> Tensor:
    """Return the basis's average where the part has data, times √measure. Over the whole domain it is (1, 0, 0, …)."""
    root_measure = math.sqrt(part.basis.domain.measure)
    if part.support is None:
        return part.basis.one / root_measure
    return part.basis.at(part.support.places[part.support.seen]).mean(0) * root_measure


def _rotate(model: JointModel, rotations: dict[Part, Tensor]) -> None:
    factor = model.factor()
    for part, rotation in rotations.items():
        part.scores.frame.move_to(part.scores.value() @ rotation)
        factor[model.places(part)] = rotation.T @ factor[model.places(part)]
    model.set_factor(factor)
