"""Rounds of BFGS, each in a fresh chart and preconditioned by the curvature at its centre."""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

from jointpp.fitting.estimation.chart import Chart, Point
from jointpp.fitting.estimation.metric import Inverse, Metric
from jointpp.fitting.estimation.objective import Likelihood, Objective, Solved
from jointpp.progress import progress

TOLERANCE = 1e-5  # converged when a Newton step would add less than this to the summed log-likelihood
_COSTLY_TOLERANCE = 4e-3  # for a costly fit, which then lies within a tenth of a standard error of its maximum
_STEPS = 5  # of BFGS in a round
_DAMPING = 0.3
# With more than this to gain, a costly round holds back in nearly flat directions, where it would overshoot. It acts as
# if a prior of this precision kept each step within a tenth of the coordinates' range, or less so with few subjects.
_LONG_WAY, _TRUST = 1.0, 100.0
_STALLED = 0.05  # the share of its promised gain under which a round has stalled
_MISLED = 0.5  # and under which the curvature that promised it was wrong
_NEAR = 3.0  # with less than this to gain, the point is close enough to the maximum to tune the smoothing at
_NEAR_A_SUBJECT = 0.005  # and so it is with less than this for each subject
_ROUGH = 0.1  # and while that goes on, a round can stop this short of it
_STALE = 1.0  # the finite differences for the other parameters last until the mean log-likelihood has moved this far


class Maximum(NamedTuple):
    value: float
    converged: bool
    likelihood: Likelihood


class Tuner(Protocol):
    def __call__(self, chart: Chart, metric: Metric, near: bool) -> bool:
        """Perhaps change the smoothing, and say if it did. `near` is whether the centre is close to a maximum."""


class Warm(NamedTuple):
    """What is known at the model's value already, whatever the subjects' weights."""

    solved: list[Solved]
    of_others: Tensor  # `Chart.curvature_of_others`


def maximise(
    objective: Objective,
    tuner: Tuner | None = None,
    tolerance: float = TOLERANCE,
    warm: Warm | None = None,
    rounds: int = 100,
) -> Maximum:
    """Climb from the model's value and leave it at the maximum.

    Convergence is confirmed with the curvature there. With a looser `tolerance`, BFGS's own estimate is enough after a
    round that began close to a maximum.
    """
    n = objective.size
    enough = max(tolerance, _COSTLY_TOLERANCE if objective.is_costly else 0.0) / n
    measured_at, damping, near = -math.inf, _DAMPING, True
    due = 0  # the round in which the finite differences may next be taken
    likelihood = objective.averaged(warm.solved) if warm else objective.likelihood(objective.model.theta())
    for round_ in progress(iter(range(rounds)), "round"):
        if round_ and likelihood.posteriors[0].weight.shape[1] > 1:
            likelihood = objective.likelihood(objective.model.theta(), likelihood, place=True)
        if not math.isfinite(likelihood.value):
            break
        chart = Chart(objective, likelihood)
        if warm and round_ < 3:
            of_others = warm.of_others
        elif abs(likelihood.value - measured_at) > _STALE and (near or round_ >= due):
            of_others, measured_at = chart.curvature_of_others(), likelihood.value
            due = round_ + len(of_others)  # far from a maximum, they are worth one evaluation a round
        point, curvature = chart.at_centre(), chart.likelihood_curvature(of_others)
        if not curvature.isfinite().all():
            break
        metric = Metric(chart.penalised(curvature), chart)
        was_near, near = near, metric.gain(point) < max(_NEAR / n, _NEAR_A_SUBJECT)
        if tuned := tuner is not None and tuner(chart, metric, near):
            point, metric = chart.at_centre(), Metric(chart.penalised(curvature), chart)
        if tuned or metric.gain(point) >= enough:
            rough = tuned or (tuner is not None and not near)
            steering = metric
            if objective.is_costly and metric.gain(point) * n > _LONG_WAY:
                prior = min(_TRUST / n, 1 / _TRUST) / chart.scale**2
                steering = Metric(chart.penalised(curvature + prior.diag()), chart)
            inverse = steering.damped_inverse(point, damping)
            reached, done = _ascend(chart, point, inverse, _ROUGH / n if rough else enough / 3)
            # Where most of the promised gain lies along nearly flat directions, damping is what withholds it.
            stalled = reached.value - point.value < _STALLED * metric.gain(point)
            damping = damping / 30 if stalled else min(3 * damping, _DAMPING)
            if near and (not was_near or reached.value - point.value < _MISLED * metric.gain(point)):
                objective.remembered = None  # along nearly flat directions, a slightly stale curvature is far off
            if done and near and not tuned and tolerance > TOLERANCE and not metric.saddle:
                return Maximum(reached.value, True, reached.likelihood)
            if reached is point and not tuned:
                break
        elif (reached := _leave_saddle(chart, point, metric, enough)) is point:
            return Maximum(point.value, True, likelihood)
        likelihood = reached.likelihood
    return Maximum(likelihood.value - objective.penalty(), False, likelihood)


def _ascend(chart: Chart, point: Point, inverse: Inverse, enough: float) -> tuple[Point, bool]:
    """A few BFGS steps from this inverse curvature, and whether less than `enough` then seemed left to gain."""
    direction = inverse(point.gradient)
    for _ in range(_STEPS):
        reached = _line_search(chart, point, direction)
        if reached is None:
            chart.move(point.x)
            break
        step, change, point = reached.x - point.x, point.gradient - reached.gradient, reached
        inverse = _updated(inverse, step, change)
        direction = inverse(point.gradient)
        if float(direction @ point.gradient) / 2 < enough:
            return point, True
    return point, False


def _updated(inverse: Inverse, step: Tensor, change: Tensor) -> Inverse:
    """Return the BFGS update of an inverse curvature, after a step over which the gradient fell by `change`."""
    if not (bend := float(step @ change)) > 0:
        return inverse

    def updated(vector: Tensor) -> Tensor:
        along = float(step @ vector) / bend
        image = inverse(vector.add(change, alpha=-along))
        return image.add_(step, alpha=along - float(change @ image) / bend)

    return updated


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


def _leave_saddle(chart: Chart, point: Point, metric: Metric, enough: float) -> Point:
    """A higher point along the direction of most negative curvature, or else the same point.

    A zero on L's diagonal is always stationary, so a small gradient alone does not show a maximum.
    """
    if metric.saddle:
        direction = metric.root[:, 0] / math.sqrt(chart.objective.size)
        direction /= max(chart.reach(direction), 1.0)
        for length in (0.5, -0.5, 0.05):
            reached = chart.evaluate(length * direction, point.likelihood)
            if reached.value > point.value + 10 * enough:
                return reached
        chart.move(point.x)
    return point
