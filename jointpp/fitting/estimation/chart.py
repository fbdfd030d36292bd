"""The objective as a function of flat coordinates x around the model's current value."""

from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import vmap
from torch.nn.functional import pad

from jointpp.engine.directions import Directions
from jointpp.engine.hessian import exact_information
from jointpp.fitting.estimation.coordinates import coordinates_of
from jointpp.fitting.estimation.objective import Likelihood, Objective
from jointpp.fitting.estimation.weak_prior import WeakPrior
from jointpp.model.joint import FACTOR, OTHERS, JointModel, other_values
from jointpp.model.terms.parameters import Penalty, Values, flatten
from jointpp.progress import progress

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
    positions: slice
    value: float
    gradient: Tensor
    hessian: Tensor
    rank: int
    least: float

    def then(self, other: "LocalPenalty") -> "LocalPenalty":
        """Return the sum of this penalty and one on the coordinates that follow."""
        return LocalPenalty(
            self.source,
            slice(self.positions.start, other.positions.stop),
            self.value + other.value,
            torch.cat([self.gradient, other.gradient]),
            torch.block_diag(self.hessian, other.hessian),
            self.rank + other.rank,
            self.least + other.least,
        )


@torch.no_grad()
def directions_at(model: JointModel, values: Values) -> Directions:
    """Return the directions in which a model can move Θ from its value at these parameters."""
    layout = model.layout
    return Directions(
        layout.rectangles, values[FACTOR], model.table(values)[1], layout.regressors.width, layout.crowded
    )


class Chart:
    """The objective in flat coordinates around the model's value. `likelihood` is its value there, if known."""

    def __init__(self, objective: Objective, likelihood: Likelihood | None = None) -> None:
        self.objective, self.model = objective, objective.model
        self.coordinates = {
            key: coordinates_of(parameter, objective.held.get(key), key in objective.frozen, FACTOR in objective.frozen)
            for key, parameter in self.model.declared().items()
        }
        centre = {key: local.centre for key, local in self.coordinates.items()}
        self.theta, self.directions = self.model.theta_of(centre), directions_at(self.model, centre)
        self.likelihood = likelihood or objective.likelihood(self.theta)

        self.sizes = [len(local.free) for local in self.coordinates.values()]
        ends = zip(self.coordinates, self.sizes, accumulate(self.sizes), strict=True)
        self.positions = {key: slice(end - size, end) for key, size, end in ends}
        self.scale = torch.cat([local.scale for local in self.coordinates.values()])
        self.ridge = WIDE_PRIOR / objective.size / self.scale**2
        others = sum(len(local.free) for (owner, _), local in self.coordinates.items() if owner == OTHERS)
        self.others = slice(len(self.scale) - others, len(self.scale))

    def reach(self, direction: Tensor) -> float:
        """The largest move that a direction makes in any coordinate, relative to its typical range."""
        return float((direction / self.scale).abs().max())

    def move(self, x: Tensor) -> None:
        """Give the model the value at x."""
        for local, step in zip(self.coordinates.values(), x.split(self.sizes), strict=True):
            if len(step):
                local.move(step)

    def changes(self, rows: Tensor) -> Tensor:
        """The first-order change of the flattened values for each row, a step in x."""
        steps = zip(self.coordinates.items(), rows.split(self.sizes, dim=1), strict=True)
        return flatten({key: local.change(step) for (key, local), step in steps}, axis=1)

    @torch.enable_grad()
    def evaluate(self, x: Tensor, start: Likelihood) -> Point:
        """Move to x, and find the objective and its gradient there. The modes are sought from those of `start`."""
        self.move(x)
        moving = [local for local in self.coordinates.values() if len(local.free)]
        tensors = [local.tensor.requires_grad_() for local in moving]
        values = {key: local.parameter.value() for key, local in self.coordinates.items()}
        inputs = self.model.inputs_of(values)
        likelihood = self.objective.likelihood(inputs.detach()[: self.theta.numel()].view_as(self.theta), start)
        # The gradients in the inputs and the penalised values are known. Autograd carries them back through geotorch.
        value, outputs, slopes = likelihood.value, [inputs], [likelihood.gradient]
        for key, local in self.coordinates.items():
            for penalty in local.parameter.penalties:
                slope = -self.objective.xi(penalty) * penalty.gradient(values[key].detach())
                value += float((slope * values[key].detach()).sum()) / 2
                outputs, slopes = [*outputs, values[key]], [*slopes, slope]
        if (prior := self.objective.correlation_prior(values[FACTOR])) is not None:
            value += prior.value / self.objective.size
            outputs, slopes = [*outputs, values[FACTOR]], [*slopes, prior.gradient / self.objective.size]
        tracked = [at for at, output in enumerate(outputs) if output.requires_grad]
        gradients = torch.autograd.grad([outputs[at] for at in tracked], tensors, [slopes[at] for at in tracked])
        gradient = torch.cat([whole.flatten()[local.free] for local, whole in zip(moving, gradients, strict=True)])
        return Point(x, value, gradient, likelihood)

    def at_centre(self) -> Point:
        """The point x = 0, under the objective's present smoothing."""
        value, gradient = self.likelihood.value, self._gradient @ self.jacobian
        for penalty in self.penalties.values():
            xi = self.objective.xi(penalty.source)
            value -= xi * penalty.value
            gradient[penalty.positions] -= xi * penalty.gradient
        if self._prior is not None:
            value += self._prior.value / self.objective.size
            of_factor = self._prior.gradient.flatten()[self.coordinates[FACTOR].free]
            gradient[self.positions[FACTOR]] += of_factor / self.objective.size
        return Point(torch.zeros_like(self.scale), value, gradient, self.likelihood)

    @property
    def jacobian(self) -> Tensor:
        """The derivative in x of the directions' entries and of the other parameters: (entries, coordinates)."""
        return self._derivatives[1]

    @property
    def reparametrisation(self) -> Tensor:
        """The part of the likelihood's Hessian that comes from Θ not being linear in x."""
        return self._derivatives[0]

    def theta_changes(self, rows: Tensor) -> Tensor:
        """Return the first-order change of Θ for each row, which is a step in x."""
        return self.directions.changes(rows @ self.jacobian[: self.directions.count].T)

    def likelihood_curvature(self, of_others: Tensor, exact: bool = False) -> Tensor:
        """Return minus the Hessian of the mean log-likelihood at the centre, by the chain rule.

        It is an approximation, unless `exact` is asked for, which needs scores from a single Gaussian.
        """
        if exact:
            along = self.objective.summed(exact_information, self.theta, self.likelihood, self.directions)
        else:
            along = self.objective.information(self.theta, self.likelihood, self.directions, self._derivatives[2])
        curvature = self.pulled_back(self.pulled_back(along).T).T - self.reparametrisation
        curvature[self.others] = rows = self.directions.pulled(of_others) @ self.jacobian
        curvature[:, self.others] = rows.T
        return curvature

    def pulled_back(self, rows: Tensor) -> Tensor:
        """Return rows @ jacobian, for gradients in the first entries. In a large chart, zero blocks are skipped."""
        if len(self.scale) <= LARGE:
            return rows @ self.jacobian[: rows.shape[1]]
        rows = pad(rows, (0, len(self.jacobian) - rows.shape[1]))
        return torch.cat([rows[:, span] @ block for span, block in self._blocks], dim=1)

    def curvature_of_others(self) -> Tensor:
        """Return the `differences` in the other parameters, whose curvature has no closed form."""
        return self.differences(torch.eye(len(self.scale)).to(self.scale)[self.others], _STEP)

    def differences(self, directions: Tensor, step: float) -> Tensor:
        """Return minus the derivative of the likelihood's gradient, as its inputs move along each direction in x."""
        others = [(local, self.positions[key]) for key, local in self.coordinates.items() if key[0] == OTHERS]
        of_theta, rows = self.theta_changes(directions), [self.likelihood.gradient[None][:0]]
        for direction, change in zip(progress(directions, "curvature in direction"), of_theta, strict=True):
            length = step / max(self.reach(direction), 1.0)
            for local, positions in others:
                local.move(length * direction[positions])
            moved = self.objective.likelihood(self.theta + length * change, self.likelihood)
            rows.append((self.likelihood.gradient - moved.gradient)[None] / length)
        for local, _ in others:
            local.move(torch.zeros_like(local.scale))
        return torch.cat(rows)

    @cached_property
    def penalties(self) -> dict[str, LocalPenalty]:
        """Each penalty by its name. Terms that share one stand next to each other."""
        found = dict[str, LocalPenalty]()
        for key, local in self.coordinates.items():
            for penalty in local.parameter.penalties:
                value, derivatives = float(penalty.of(local.centre)), local.penalty_derivatives(penalty.roughness)
                new = LocalPenalty(
                    penalty, self.positions[key], value, *derivatives, *local.penalty_range(penalty.roughness)
                )
                found[penalty.name] = found[penalty.name].then(new) if penalty.name in found else new
        return found

    def penalised(self, curvature: Tensor) -> Tensor:
        """Return a curvature with those of the penalties and priors added."""
        total = curvature.clone()
        for penalty in self.penalties.values():
            total[penalty.positions, penalty.positions] += self.objective.xi(penalty.source) * penalty.hessian
        if self._prior is not None:
            total[self.positions[FACTOR], self.positions[FACTOR]] -= self._prior_hessian
        return total

    @cached_property
    def _blocks(self) -> list[tuple[slice, Tensor]]:
        """For each parameter, the span of the entries that it moves, and its columns of the `jacobian` there."""
        blocks = []
        for columns in self.jacobian.split(self.sizes, dim=1):
            moved = columns.any(1).nonzero()
            span = slice(int(moved[0]), int(moved[-1]) + 1) if len(moved) else slice(0)
            blocks.append((span, columns[span]))
        return blocks

    @cached_property
    def _prior(self) -> WeakPrior | None:
        return self.objective.correlation_prior(self.coordinates[FACTOR].centre)

    @cached_property
    def _prior_hessian(self) -> Tensor:
        assert self._prior is not None
        return self._prior.hessian(self.coordinates[FACTOR].free) / self.objective.size

    @cached_property
    def _gradient(self) -> Tensor:
        return self.directions.pulled(self.likelihood.gradient[None])[0]

    @cached_property
    @torch.enable_grad()
    def _derivatives(self) -> tuple[Tensor, ...]:
        """Return the `reparametrisation`, the `jacobian`, and the directions' entries at the centre.

        For the likelihood's gradient g, the first two are the Hessian of g · entries(x) in x and its mixed derivative.
        """
        x, g = torch.zeros_like(self.scale).requires_grad_(), self._gradient.clone().requires_grad_()
        steps = zip(self.coordinates.items(), x.split(self.sizes), strict=True)
        near = {key: local.near(step) for (key, local), step in steps}
        entries = torch.cat(
            [self.directions.entries(torch.cat(self.model.table(near)), near[FACTOR]), *other_values(near)]
        )
        (slope,) = torch.autograd.grad(entries, x, g, create_graph=True)
        hessian, mixed = vmap(lambda row: torch.autograd.grad(slope, (x, g), row, materialize_grads=True))(
            torch.eye(len(x)).to(x)
        )
        interaction = self.directions.interaction(self.likelihood.gradient[: self.theta.numel()].view_as(self.theta))
        factor, (count, cells) = self.positions[FACTOR], interaction.shape
        half = mixed[factor, cells : cells + count] @ (interaction @ mixed[:, :cells].T)
        hessian = hessian.clone()
        hessian[factor] += half
        hessian[:, factor] += half.T
        return hessian.detach(), mixed.detach().T, entries.detach()[: self.directions.count]
