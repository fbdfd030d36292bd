"""Starting a model from the fit of a similar one, which may have another basis, other terms or fewer components."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from jointpp.fitting.estimation.objective import Objective
from jointpp.model.basis import Basis
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.curves import EffectCurve

_SMALLEST, _LARGEST = 0.03, 1.0  # a new component's first standard deviation, relative to its typical range
_SMOOTH = 6  # the number of functions that a new component's first shape is drawn from most freely


@torch.no_grad()
def start_from(previous: JointModel, objective: Objective) -> None:
    """Give the objective's model the previous one's values, wherever both have a term of the same name."""
    model, old = objective.model, {part.name: part for part in previous.parts}
    projection = _projection(previous.basis, model.basis)
    for key, term in model.terms.items():
        if key not in previous.terms or term is model.part(key[0]).scores:
            continue
        value = previous.terms[key].value()
        if term is model.part(key[0]).mean:
            value = (projection[:, : len(value)] @ value)[: len(term.coefficients)]
        elif isinstance(term, EffectCurve):
            value = projection[1:, 1:] @ value
        if value.shape == term.coefficients.shape:
            term.coefficients.copy_(value)
    families = [(part.family, old[part.name].family) for part in model.parts]
    for module, before in [(model.latent, previous.latent), *families]:
        if type(module) is type(before):
            module.load_state_dict(before.state_dict())

    # What one unit of each of the previous independent scores adds to a part's curve, in the new basis.
    root = previous.factor() * (previous.latent.variance() / model.latent.variance()).sqrt()
    rows, kept = [], {}
    for part in model.parts:
        before, factor = old[part.name], root[previous.places(old[part.name])]
        if not part.scores.learned and part.scores.width > before.scores.width:  # a level that becomes a line
            slope = _SMALLEST * model.score_ranges()[model.places(part)][-1:, None]
            factor = torch.block_diag(factor, slope)
        if part in model.shaped:
            was_shaped = before in previous.shaped
            shapes = projection @ before.scores.value() if was_shaped else _coefficients(before.scores.at, model.basis)
            axes, sizes, turns = torch.linalg.svd(shapes @ factor, full_matrices=False)
            kept[part] = count = min(part.scores.width, before.scores.width)
            part.scores.frame.move_to(torch.linalg.qr(axes[:, :count], mode="complete").Q[:, : part.scores.width])
            factor = part.scores.value().T @ axes[:, :count] @ (sizes[:, None] * turns)[:count]
        rows.append(factor.new_zeros(part.scores.width, len(root) + len(model.cholesky)))
        rows[-1][: len(factor), : factor.shape[1]] = factor
    model.set_factor(torch.cat(rows))
    for part, count in kept.items():
        if count < part.scores.width:
            _add_components(objective, part, count)


def _projection(old: Basis, new: Basis) -> Tensor:
    """Return the matrix that takes a curve's coefficients in one basis to those of the nearest curve in another."""
    return torch.eye(old.size).to(old.roughness) if old is new else _coefficients(old.at, new)


def _coefficients(functions: Callable[[np.ndarray], Tensor], basis: Basis) -> Tensor:
    """Return the coefficients of the curves in a basis that are nearest to some functions, with a column for each."""
    nodes, weights = basis.domain.quadrature(basis.cells(), basis.gram_order)
    return basis.at(nodes).T * basis.tensor(weights) @ functions(nodes)


def _add_components(objective: Objective, part: Part, count: int) -> None:
    """Set the components after the first `count` to the smooth curves along which subjects differ most unexpectedly."""
    model, basis = objective.model, part.basis
    columns = slice(first := model.columns(part).start, first + basis.size)
    observed = expected = basis.roughness.new_zeros(basis.size, basis.size)
    linearised = objective.linearised(objective.likelihood(model.theta()))
    for batch, (local, posterior) in zip(objective.batches, linearised, strict=True):
        shares, pull = objective.shares(batch), local.pull[..., columns]
        gain = posterior.average(posterior.covariance) @ pull
        absorbed = (shares[:, None, None] * pull).flatten(0, 1).T @ gain.flatten(0, 1)
        observed = observed + local.residual[:, columns].T * shares @ local.residual[:, columns]
        expected = expected + local.mean_curvature(shares)[columns, columns] - absorbed

    frame = part.scores.value()
    rest = torch.linalg.qr(frame[:, :count], mode="complete").Q[:, count:]
    stiffness = basis.roughness / basis.roughness[min(_SMOOTH, basis.size - 1)].clamp(min=1e-300)
    metric = rest.T @ (expected + (expected.diagonal().abs().mean() * (0.1 + stiffness)).diag()) @ rest
    sizes, axes = torch.linalg.eigh(metric)
    whitening = rest @ axes * sizes.abs().rsqrt()
    directions = whitening @ torch.linalg.eigh(whitening.T @ (observed - expected) @ whitening).eigenvectors.flip(1)
    part.scores.frame.move_to(torch.cat([frame[:, :count], directions[:, : part.scores.width - count]], dim=1))

    new, typical = part.scores.value()[:, count:], part.spread * math.sqrt(basis.domain.measure)
    excess, information = ((new.T @ matrix @ new).diagonal() for matrix in (observed - expected, expected))
    sds = (excess.clamp(min=0).sqrt() / information.abs() / 2).nan_to_num(0)
    added = torch.zeros_like(model.cholesky.diagonal())
    added[model.places(part)][count:] = sds.clamp(_SMALLEST * typical, _LARGEST * typical)
    model.set_factor(torch.cat([model.factor(), added.diag()], dim=1))
