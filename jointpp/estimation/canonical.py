"""The paper's form: uncorrelated scores within each part, decreasing variances and fixed signs."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from jointpp.model.joint import JointModel


@torch.no_grad()
def to_paper_form(model: JointModel) -> None:
    """Rotate the components, which changes neither the likelihood nor the penalty.

    Each component's integral over the places with data is made positive. If it is zero, its largest coefficient is.
    """
    rotations = []
    for part, block in zip(model.parts, model.blocks, strict=True):
        axes = torch.linalg.svd(model.factor()[block], full_matrices=False).U
        frame = part.frame() @ axes
        largest = frame.gather(0, frame.abs().argmax(0, keepdim=True))[0]
        level = part.level() @ frame
        rotations.append(axes * level.where(level.abs() > 1e-8, largest).sign())
    _rotate(model, rotations)


@torch.no_grad()
def align(model: JointModel, reference: JointModel) -> None:
    """Order and sign the components of a model in the paper's form to match those of another on the same basis."""
    to_paper_form(model)
    rotations = []
    for part, target in zip(model.parts, reference.parts, strict=True):
        overlap = part.frame().T @ target.frame()
        rows, columns = linear_sum_assignment(overlap.abs().cpu().numpy(), maximize=True)
        rotations.append(torch.zeros_like(overlap))
        rotations[-1][rows, columns] = torch.where(overlap[rows, columns] < 0, -1, 1).to(overlap)
    _rotate(model, rotations)


def _rotate(model: JointModel, rotations: list[Tensor]) -> None:
    for part, rotation in zip(model.parts, rotations, strict=True):
        part.frame.move_to(part.frame() @ rotation)
    model.set_factor(torch.block_diag(*rotations).T @ model.factor())
