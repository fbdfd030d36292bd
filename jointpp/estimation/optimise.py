"""Rounds of BFGS, each in a fresh chart and preconditioned by the curvature at its centre."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from jointpp.estimation.chart import Chart, Point
from jointpp.estimation.objective import Likelihood, Objective

TOLERANCE = 1e-6  # converged when a Newton step would add less than this to the summed log-likelihood
_ROUNDS = 150
_STEPS = 5
_NEAR = 3.0  # with less than this to gain, the point is close enough to the maximum to tune the smoothing at


class Metric(NamedTuple):
    """A curvature matrix made positive definite: its inverse is root · rootᵀ."""

    root: Tensor
    eigenvalues: Tensor  # before that, with the diagonal scaled to one; increasing

    @classmethod
    def of(cls, curvature: Tensor, chart: Chart) -> "Metric":
        """Negative curvature is reflected, so steps leave saddles. A weak ridge gives flat directions a length."""
        matrix = curvature + chart.ridge.diag()
        scale = matrix.diagonal().abs().rsqrt()
        values, vectors = torch.linalg.eigh(scale[:, None] * matrix * scale)
        return cls(scale[:, None] * vectors * values.abs().clamp(min=1e-12).rsqrt(), values)

    def gain(self, point: Point) -> float:
        """What a Newton step would add to the objective."""
        return float((point.gradient @ self.root).square().sum()) / 2


class Maximum(NamedTuple):
    value: float
    converged: bool
    likelihood: Likelihood


Tuner = Callable[[Chart, Metric], bool]


def maximise(
    objective: Objective, tuner: Tuner | None = None, tolerance: float = TOLERANCE, start: Likelihood | None = None
) -> Maximum:
    """Climb from the model's value and leave it at the maximum. `tuner` may change the smoothing, and says if it did."""
    n, mixed = objective.subjects, False
    enough = max(tolerance / n, 1e-11)
    likelihood = objective.likelihood(objective.model.theta(), start)
    for _ in range(_ROUNDS):
        if mixed:
            likelihood = objective.likelihood(objective.model.theta(), likelihood, place=True)
        mixed = likelihood.posteriors[0].weight.shape[1] > 1
        chart = Chart(objective)
        point = chart.at_centre(likelihood)
        curvature = chart.likelihood_curvature(point) if math.isfinite(point.value) else point.gradient
        if not curvature.isfinite().all():
            break
        metric = Metric.of(chart.penalised(curvature), chart)
        tuning = tuner is not None and n * metric.gain(point) > _NEAR
        if tuner is not None and not tuning and tuner(chart, metric):
            tuning, point, metric = True, chart.at_centre(likelihood), Metric.of(chart.penalised(curvature), chart)
        if not tuning and metric.gain(point) < enough:
            reached = _leave_saddle(chart, point, metric, enough)
            if reached is None:
                return Maximum(point.value, True, likelihood)
        else:
            reached, _ = ascend(chart, point, metric.root, _STEPS, 0.01 / n if tuning else enough / 3)
            if reached is point and not tuning:
                break
        likelihood = reached.likelihood
    with torch.no_grad():
        return Maximum(likelihood.value - float(objective.penalty(objective.model.unpack())), False, likelihood)


def ascend(chart: Chart, point: Point, root: Tensor, steps: int, enough: float) -> tuple[Point, bool]:
    """BFGS from the inverse curvature root · rootᵀ. Returns the model's new point, and whether little is left to gain."""
    inverse, done = root @ root.T, False
    direction = inverse @ point.gradient
    for _ in range(steps):
        reached = _line_search(chart, point, direction)
        if reached is None:
            break
        step, change, point = reached.x - point.x, point.gradient - reached.gradient, reached
        if (bend := float(step @ change)) > 0:
            image = inverse @ change
            update = torch.outer(step, (bend + float(change @ image)) / (2 * bend**2) * step - image / bend)
            inverse += update + update.T
        direction = inverse @ point.gradient
        if done := float(direction @ point.gradient) / 2 < enough:
            break
    chart.move(point.x)
    return point, done


def _line_search(chart: Chart, point: Point, direction: Tensor) -> Point | None:
    """Backtrack from the full step, cut to the coordinates' typical range, until the objective rises enough."""
    slope, rounding = float(direction @ point.gradient), 1e-13 * (1 + abs(point.value))
    length = 1 / max(chart.reach(direction), 1.0)
    for _ in range(15):
        reached = chart.evaluate(point.x + length * direction, point.likelihood)
        rise = reached.value - point.value
        if rise >= 1e-4 * length * slope - rounding and reached.gradient.isfinite().all():
            return reached
        parabola = length * slope / (2 * (length * slope - rise)) if rise < length * slope / 2 else 0.0
        length *= max(parabola, 0.1) if parabola < 0.5 else 0.5
    return None


def _leave_saddle(chart: Chart, point: Point, metric: Metric, enough: float) -> Point | None:
    """A higher point along the direction of most negative curvature, if there is one.

    A zero on L's diagonal is always stationary, so a small gradient alone does not show a maximum.
    """
    if metric.eigenvalues[0] < 0:
        direction = metric.root[:, 0] / math.sqrt(chart.objective.subjects)
        direction /= max(chart.reach(direction), 1.0)
        for length in (0.5, -0.5, 0.05):
            reached = chart.evaluate(length * direction, point.likelihood)
            if reached.value > point.value + 10 * enough:
                return reached
        chart.move(point.x)
    return None
