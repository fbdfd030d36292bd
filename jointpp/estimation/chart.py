"""The objective as a function of flat coordinates x around the model's current value: a patch for each unknown."""

from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import vmap

from jointpp.engine.hessian import exact_information
from jointpp.estimation.objective import Likelihood, Objective
from jointpp.estimation.patches import patch_of
from jointpp.model.joint import OTHERS
from jointpp.model.unknowns import Penalty, flatten
from jointpp.parallel import progress

WIDE_PRIOR = 1e-3  # a precision that gives flat directions a length: thirty times a coordinate's typical range
LARGE = 400  # coordinates, beyond which the algebra outweighs the overhead of calling it
_STEP = 1e-4  # of the finite differences in the other parameters, which are of order one


class Point(NamedTuple):
    x: Tensor
    value: float
    gradient: Tensor
    likelihood: Likelihood


class LocalPenalty(NamedTuple):
    """One penalty at x = 0, before ξ weights it."""

    source: Penalty
    coordinates: slice
    value: float
    gradient: Tensor
    hessian: Tensor
    rank: int
    least: float


class Chart:
    """`likelihood` is that at the centre, if it is known."""

    def __init__(self, objective: Objective, likelihood: Likelihood | None = None) -> None:
        self.objective, self.model = objective, objective.model
        self.patches = {unknown.key: patch_of(unknown) for unknown in self.model.unknowns()}
        self.theta = self.model.theta_of({key: patch.centre for key, patch in self.patches.items()})
        self.likelihood = likelihood or objective.likelihood(self.theta)

        self.sizes = [len(patch.free) for patch in self.patches.values()]
        ends = zip(self.patches, self.sizes, accumulate(self.sizes), strict=True)
        self.coordinates = {key: slice(end - size, end) for key, size, end in ends}
        self.scale = torch.cat([patch.scale for patch in self.patches.values()])
        self.ridge = WIDE_PRIOR / objective.subjects / self.scale**2
        others = sum(len(patch.free) for (owner, _), patch in self.patches.items() if owner == OTHERS)
        self.others = slice(len(self.scale) - others, len(self.scale))

    def reach(self, direction: Tensor) -> float:
        """The largest move that a direction makes in any coordinate, relative to its typical range."""
        return float((direction / self.scale).abs().max())

    def move(self, x: Tensor) -> None:
        """Give the model the value at x."""
        for patch, own in zip(self.patches.values(), x.split(self.sizes), strict=True):
            if len(own):
                patch.move(own)

    def changes(self, rows: Tensor) -> Tensor:
        """The first-order change of the flattened values for each row, a step in x."""
        steps = zip(self.patches.items(), rows.split(self.sizes, dim=1), strict=True)
        return flatten({key: patch.change(own) for (key, patch), own in steps}, axis=1)

    @torch.enable_grad()
    def evaluate(self, x: Tensor, start: Likelihood) -> Point:
        """Move to x, and find the objective and its gradient there. The modes are sought from those of `start`."""
        self.move(x)
        values = {key: patch.unknown.value() for key, patch in self.patches.items()}
        inputs = self.model.inputs_of(values)
        likelihood = self.objective.likelihood(inputs.detach()[: self.theta.numel()].view_as(self.theta), start)
        # The gradients in the inputs and the penalised values are known. Autograd carries them back through geotorch.
        value, outputs, slopes = likelihood.value, [inputs], [likelihood.gradient]
        for key, patch in self.patches.items():
            if (penalty := patch.unknown.penalty) and values[key].requires_grad:
                slope = -self.objective.xi(penalty) * penalty.gradient(values[key].detach())
                value += float((slope * values[key].detach()).sum()) / 2
                outputs, slopes = [*outputs, values[key]], [*slopes, slope]
        moving = [patch for patch in self.patches.values() if len(patch.free)]
        gradients = torch.autograd.grad(outputs, [patch.parameter for patch in moving], slopes)
        gradient = torch.cat([own.flatten()[patch.free] for patch, own in zip(moving, gradients, strict=True)])
        return Point(x, value, gradient, likelihood)

    def at_centre(self) -> Point:
        """The point x = 0, under the objective's present smoothing."""
        value, gradient = self.likelihood.value, self.likelihood.gradient @ self.jacobian
        for penalty in self.penalties.values():
            xi = self.objective.xi(penalty.source)
            value -= xi * penalty.value
            gradient[penalty.coordinates] -= xi * penalty.gradient
        return Point(torch.zeros_like(self.scale), value, gradient, self.likelihood)

    @property
    def jacobian(self) -> Tensor:
        """Of the likelihood's inputs in x: (inputs, coordinates)."""
        return self._derivatives[1].T

    @property
    def bend(self) -> Tensor:
        """The part of the likelihood's Hessian that comes from its inputs not being linear in x."""
        return self._derivatives[0]

    def likelihood_curvature(self, of_others: Tensor, exact: bool = False) -> Tensor:
        """Minus the Hessian of the mean log-likelihood at the centre, by the chain rule.

        It is an approximation, unless `exact` is asked for, which needs scores from a single Gaussian.
        """
        if exact:
            in_theta = self.objective.summed(exact_information, self.theta, self.likelihood)
        else:
            in_theta = self.objective.information(self.theta, self.likelihood)
        curvature = self.pulled_back(self.pulled_back(in_theta).T).T - self.bend
        curvature[self.others] = of_others @ self.jacobian
        curvature[:, self.others] = self.jacobian.T @ of_others.T
        return curvature

    def pulled_back(self, rows: Tensor) -> Tensor:
        """rows @ jacobian, for rows of gradients in the first inputs. In a large chart, its zero blocks are skipped."""
        jacobian = self.jacobian[: rows.shape[1]]
        if len(self.scale) <= LARGE:
            return rows @ jacobian
        blocks = [(block, block.any(1)) for block in jacobian.split(self.sizes, dim=1)]
        return torch.cat([rows[:, moved] @ block[moved] for block, moved in blocks], dim=1)

    def curvature_of_others(self) -> Tensor:
        """`differences` in the other parameters, whose curvature has no closed form."""
        return self.differences(torch.eye(len(self.scale)).to(self.scale)[self.others], _STEP)

    def differences(self, directions: Tensor, step: float) -> Tensor:
        """Minus the derivative of the likelihood's gradient in its inputs, as those move along each direction in x."""
        others = [(patch, self.coordinates[key]) for key, patch in self.patches.items() if key[0] == OTHERS]
        of_theta, rows = directions @ self.jacobian[: self.theta.numel()].T, [self.likelihood.gradient[None][:0]]
        for direction, change in zip(progress(directions, "Curvature"), of_theta, strict=True):
            length = step / max(self.reach(direction), 1.0)
            for patch, coordinates in others:
                patch.move(length * direction[coordinates])
            moved = self.objective.likelihood(self.theta + length * change.view_as(self.theta), self.likelihood)
            rows.append((self.likelihood.gradient - moved.gradient)[None] / length)
        for patch, _ in others:
            patch.move(torch.zeros_like(patch.scale))
        return torch.cat(rows)

    @cached_property
    def penalties(self) -> dict[str, LocalPenalty]:
        return {
            penalty.name: LocalPenalty(
                penalty,
                self.coordinates[key],
                float(penalty.of(patch.centre)),
                *patch.penalty_derivatives(penalty.roughness),
                *patch.penalty_range(penalty.roughness),
            )
            for key, patch in self.patches.items()
            if (penalty := patch.unknown.penalty)
        }

    def penalised(self, curvature: Tensor) -> Tensor:
        total = curvature.clone()
        for penalty in self.penalties.values():
            total[penalty.coordinates, penalty.coordinates] += self.objective.xi(penalty.source) * penalty.hessian
        return total

    @cached_property
    @torch.enable_grad()
    def _derivatives(self) -> tuple[Tensor, ...]:
        """For the likelihood's gradient g: the Hessian of g · inputs(x) in x, and its mixed derivative in x and g."""
        x, g = torch.zeros_like(self.scale).requires_grad_(), self.likelihood.gradient.clone().requires_grad_()
        steps = zip(self.patches.items(), x.split(self.sizes), strict=True)
        inputs = self.model.inputs_of({key: patch.near(own) for (key, patch), own in steps})
        (slope,) = torch.autograd.grad(inputs, x, g, create_graph=True)
        return vmap(lambda row: torch.autograd.grad(slope, (x, g), row, materialize_grads=True))(
            torch.eye(len(x)).to(x)
        )
