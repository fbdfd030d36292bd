"""Flat coordinates around the model's current value, with no redundant direction.

They are the means, the effects, the tangent blocks X of the two Stiefel frames, L's free entries and the other
parameters. Turning the components within their span is left to L, since the penalty does not notice it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from jointpp.estimation.information import information
from jointpp.estimation.objective import Likelihood, Objective
from jointpp.model.parameters import Parameters


class Point(NamedTuple):
    x: Tensor
    value: float
    gradient: Tensor
    likelihood: Likelihood


class Chart:
    def __init__(self, objective: Objective) -> None:
        """Re-centres the model's frames, which leaves its value as it is."""
        self.objective, model = objective, objective.model
        with torch.no_grad():
            self.centre = Parameters(*(field.detach() for field in model.unpack()))
        frames = [self.centre.frames[side, :, block] for side, block in enumerate(model.blocks)]
        self.complements = [part.frame.move_to(frame) for part, frame in zip(model.parts, frames, strict=True)]

        # Each entry is a torch parameter, which of its entries are free, and how far they typically range.
        norms = objective.spreads * math.sqrt(model.measure)
        covariates = torch.cat([batch.regressors[:, 1:] for batch in objective.batches]).square().mean(0).sqrt()
        entries: list[tuple[Tensor, Tensor | float, Tensor | float]] = [
            (model.intensity.mean, 1.0, norms[0] + self.centre.means[0, 1:].norm() / 2),
            (model.response.mean, 1.0, norms[1]),
            *((part.effects, 1.0, s / covariates) for part, s in zip(model.parts, objective.spreads, strict=True)),
        ]
        for part in model.parts:
            below = (torch.arange(part.basis.size, device=norms.device) >= part.components)[:, None].to(norms)
            entries += [(tangent, below, 1.0) for tangent in part.frame.parameters()]
        rows = torch.cat([norm.expand(count) for norm, count in zip(norms, model.components, strict=True)])
        entries += [(model.cholesky, model.free, rows[:, None]), *((p, 1.0, 1.0) for p in model.other_parameters())]

        self.parameters = [parameter for parameter, _, _ in entries]
        self.origin = torch.cat([parameter.detach().flatten() for parameter in self.parameters])
        self.free = torch.cat([(torch.ones_like(p) * free).flatten() for p, free, _ in entries]).nonzero()[:, 0]
        self.scale = torch.cat([(torch.ones_like(p) * scale).flatten() for p, _, scale in entries])[self.free]
        self.ridge = 1e-3 / objective.subjects / self.scale**2  # a prior thirty times wider than that range

        q, first = model.basis.size, 2 * model.basis.size + 2 * len(covariates)
        sizes = [(q - count) * count for count in model.components]
        self.means = slice(0, q), slice(q, 2 * q)
        self.tangents = slice(first, first + sizes[0]), slice(first + sizes[0], first + sum(sizes))
        self.others = range(len(self.free) - len(self.centre.others), len(self.free))

    def reach(self, direction: Tensor) -> float:
        """The largest move that a direction makes in any coordinate, relative to its typical range."""
        return float((direction / self.scale).abs().max())

    @torch.no_grad()
    def move(self, x: Tensor) -> None:
        """Give the model the value at x."""
        values = self.origin.index_add(0, self.free, x).split([parameter.numel() for parameter in self.parameters])
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.copy_(value.view_as(parameter))

    @torch.enable_grad()
    def evaluate(self, x: Tensor, start: Likelihood | None) -> Point:
        """Move to x, and find the objective and its gradient there. The modes are sought from those of `start`."""
        self.move(x)
        parameters = self.objective.model.unpack()
        theta = parameters.theta(self.objective.model.measure)
        likelihood = self.objective.likelihood(theta.detach(), start)
        penalty = self.objective.penalty(parameters)
        linear = likelihood.gradient @ torch.cat([theta.flatten(), parameters.others]) - penalty
        gradients = torch.autograd.grad(linear, self.parameters, materialize_grads=True)
        gradient = torch.cat([gradient.flatten() for gradient in gradients])[self.free]
        return Point(x, likelihood.value - penalty.item(), gradient, likelihood)

    def at_centre(self, likelihood: Likelihood) -> Point:
        """The point x = 0, whose likelihood is known already."""
        smoothing, roughness = self.objective.smoothing, self.objective.model.basis.roughness
        means = (smoothing[:, :1] * roughness * self.centre.means).flatten()
        frames = ((smoothing[:, 1:] * roughness)[..., None] * self.centre.frames).flatten()
        penalty = self.changes.means.flatten(1) @ means + self.changes.frames.flatten(1) @ frames
        value = likelihood.value - float(self.objective.penalty(self.centre))
        return Point(torch.zeros_like(self.scale), value, self.jacobian @ likelihood.gradient - 2 * penalty, likelihood)

    @cached_property
    def directions(self) -> Tensor:
        """The first-order change of the flattened `Parameters` along each coordinate."""
        model, centre = self.objective.model, self.centre
        directions = self.scale.new_zeros(len(self.free), sum(field.numel() for field in centre))
        directions.diagonal()[: self.tangents[0].start] = 1
        change = centre.unflatten(directions)  # views, filled in place
        for side, (rows, block) in enumerate(zip(self.tangents, model.blocks, strict=True)):
            identity = torch.eye(model.components[side]).to(directions)
            change.frames[rows, side, :, block] = torch.einsum("ar,jk->rjak", self.complements[side], identity).flatten(
                0, 1
            )
        i, j = model.free.nonzero().T
        change.cholesky[range(self.tangents[1].stop, self.others.start), i, j] = 1
        change.others[self.others.start :].fill_diagonal_(1)
        return directions

    @cached_property
    def changes(self) -> Parameters:
        return self.centre.unflatten(self.directions)

    @cached_property
    def jacobian(self) -> Tensor:
        """The first-order change of Θ and the other parameters along each coordinate."""
        theta = self.centre.theta_change(self.changes, self.objective.model.measure)
        return torch.cat([theta.flatten(1), self.changes.others], dim=1)

    @torch.no_grad()
    def curvature_of_others(self, likelihood: Likelihood) -> Tensor:
        """Minus the derivatives of the likelihood's gradient in the other parameters, which have no closed form."""
        theta, rows = self.centre.theta(self.objective.model.measure), [likelihood.gradient[None][:0]]
        for at in self.others:
            self.move(1e-5 * (torch.arange(len(self.scale)) == at).to(self.scale))
            rows.append((likelihood.gradient - self.objective.likelihood(theta, likelihood).gradient)[None] / 1e-5)
        self.move(torch.zeros_like(self.scale))
        return torch.cat(rows)

    def likelihood_curvature(self, likelihood: Likelihood, of_others: Tensor) -> Tensor:
        """Approximately minus the Hessian of the mean log-likelihood at the centre."""
        model = self.objective.model
        theta = self.centre.theta(model.measure)
        jacobian = self.jacobian[:, : theta.numel()]
        curvature = jacobian @ information(self.objective, theta, likelihood) @ jacobian.T
        # The loadings are (C + C⊥X - C XᵀX / 2)(L + dL), whose second-order terms meet the gradient.
        slope = likelihood.gradient[: theta.numel()].view_as(theta)[len(theta) - len(model.free) :]
        mixed = (
            torch.einsum("jsa,xsam->xmj", slope, self.changes.frames).flatten(1) @ self.changes.cholesky.flatten(1).T
        )
        curvature -= mixed + mixed.T
        bend = self.centre.cholesky @ slope.flatten(1) @ self.centre.frames.flatten(0, 1)
        for rows, block, complement in zip(self.tangents, model.blocks, self.complements, strict=True):
            curvature[rows, rows] += _kron(torch.eye(complement.shape[1]).to(bend), (bend + bend.T)[block, block] / 2)
        curvature[self.others.start :] = of_others @ self.jacobian.T
        curvature[:, self.others.start :] = self.jacobian @ of_others.T
        return curvature

    def penalty_curvatures(self) -> list[tuple[slice, Tensor]]:
        """For each of the four penalties, its coordinates and its Hessian in them."""
        model, blocks = self.objective.model, []
        for side, complement in enumerate(self.complements):
            frame = self.centre.frames[side, :, model.blocks[side]]
            outer, inner = (columns.T * model.basis.roughness @ columns for columns in (complement, frame))
            hessian = _kron(outer, torch.eye(len(inner)).to(inner)) - _kron(torch.eye(len(outer)).to(inner), inner)
            blocks += [(self.means[side], 2 * model.basis.roughness.diag()), (self.tangents[side], 2 * hessian)]
        return blocks

    def penalised(self, curvature: Tensor) -> Tensor:
        total = curvature.clone()
        for smoothing, (rows, hessian) in zip(
            self.objective.smoothing.flatten(), self.penalty_curvatures(), strict=True
        ):
            total[rows, rows] += smoothing * hessian
        return total


def _kron(left: Tensor, right: Tensor) -> Tensor:
    return torch.kron(left.contiguous(), right.contiguous())
