"""Tensors from outside the model, such as a network's outputs, as additions to the subjects' coefficients."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from jointpp.engine.autograd import ReverseOnly
from jointpp.errors import InputError, check_choice
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import ONE, BasisFunctions
from jointpp.model.terms.term import Block

_EACH_SUBJECT = ("each subject",)  # stands for the subject's columns in a block with a row for each subject


def offset_coefficients(parts: Sequence[Part], offsets: Mapping[str, Any], subjects: int) -> Tensor:
    """Return what these offsets add to each subject's coefficients, (subjects, columns of Θ).

    An offset acts as a covariate's effect does, so it reaches every part that is linked to its own.
    """
    by_name = {part.name: part for part in parts}
    if not isinstance(offsets, Mapping):
        raise InputError("offsets must be a dict by part, such as {'response': x}.")
    for name in offsets:
        check_choice("The part of an offset", name, by_name)

    @cache
    def blocks_of(name: str) -> list[Block]:
        part = by_name[name]
        linked = (block for link in part.links for block in link.blocks(link.value(), blocks_of))
        given = [_block(part, offsets[name], subjects)] if name in offsets else []
        return given + [block for block in linked if block.subject == _EACH_SUBJECT]

    tables = []
    for part in parts:
        table = part.basis.roughness.new_zeros(subjects, part.design.width)
        for block in blocks_of(part.name):
            positions, multiples = part.design.positions(block.point), part.design.multiples(block.point)
            table = table.index_add(1, torch.as_tensor(positions), block.coefficients * torch.as_tensor(multiples))
        tables.append(table)
    return torch.cat(tables, dim=1)


def _block(part: Part, offset: Any, subjects: int) -> Block:
    offset = ReverseOnly.apply(
        offset.to(part.basis.roughness) if torch.is_tensor(offset) else part.basis.tensor(offset)
    )
    size = part.basis.size
    if offset.shape not in ((subjects,), (subjects, 1), (subjects, size)):
        raise InputError(
            f"The offset of the {part.name} must have a number for each subject, with shape ({subjects},), or a row of "
            f"basis coefficients for each, with shape ({subjects}, {size}); got shape {tuple(offset.shape)}."
        )
    if not offset.isfinite().all():
        raise InputError(f"The offset of the {part.name} has values that are NaN or infinite.")
    if offset.numel() == subjects:
        return Block(_EACH_SUBJECT, (ONE,), offset.reshape(subjects, 1))
    if not part.mean.smooth:
        raise InputError(f"The {part.name} has no smooth mean, so its offset must be one number for each subject.")
    return Block(_EACH_SUBJECT, (BasisFunctions(part.basis),), offset)
