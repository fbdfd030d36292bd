"""Automatic smoothing: Fellner-Schall updates, which climb the Laplace approximation to the evidence for each ξ.

Read as a prior, a penalty leaves the data some effective degrees of freedom beyond those it does not touch. The
evidence is stationary in ξ where these equal its cost 2 n ξ P, so each update multiplies ξ by their ratio.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from jointpp.fitting.estimation.chart import Chart, LocalPenalty
from jointpp.fitting.estimation.metric import Metric
from jointpp.fitting.estimation.objective import Likelihood, Objective
from jointpp.fitting.estimation.one_survey import link_prior_steps
from jointpp.fitting.estimation.symptoms import Footprint, allowed_drift, drifts, plunges
from jointpp.model.joint import JointModel
from jointpp.model.terms.random import RandomIntercepts

_SETTLED = 0.05  # degrees of freedom
_STRAIGHT = 0.3  # with less freedom than this, and no cost, more smoothing would only spoil the conditioning
_UPDATES = 60
_LONGEST = 3.0  # step in log ξ
_JITTER = 0.05  # a step that, once ξ has been passed from both sides, only follows the error of the curvature
# Steps that are not worth a round: in any fit, in a costly one, and in a pilot. Where a penalty and the data weigh
# alike, a step moves a standard error by a quarter of itself.
_SLIGHT, _SLIGHT_IF_COSTLY, _SLIGHT_IF_ROUGH = 0.01, 0.12, 0.5


@dataclass
class _Walk:
    """One log ξ. Its steps lengthen while they keep their direction, and shorten when it turns."""

    last: float = 0.0
    pace: float = 1.0
    turns: int = 0
    may_fall: bool = True
    may_rise: bool = True

    def step(self, freedom: float, cost: float) -> float:
        if abs(max(freedom, 0) - cost) < _SETTLED or not (self.may_fall if freedom < cost else self.may_rise):
            return 0.0
        if cost < _SETTLED and freedom < _STRAIGHT:
            return 0.0
        step = math.log(max(freedom, 1e-8) / max(cost, 1e-8))
        if self.turns >= 2 and abs(step) < _JITTER:
            return 0.0
        turn, self.last = step * self.last, step
        self.turns += turn < 0
        self.pace *= 1.5 if turn > 0 else 0.4 if turn < 0 else 1
        return self.pace * max(-1.5, min(step, 1.5))


class FellnerSchall:
    """A tuner for `maximise`, of the penalties with these names. Each part with estimated components has a footprint.

    The tuner closes both ways around the penalty that `symptoms` describes. Components that hide from the data or
    explode get more smoothing, and never less again. A mean that begins to hide in the components gets less, and never
    more again. A mean that plunges gets no less: its roughness where there are no data would drive ξ to zero.
    A surface that swings away from the data has its prior tightened.

    The penalties that are `guarded` were raised for such a reason in an earlier fit. A `rough` tuner, for a pilot,
    takes longer strides and stops sooner.
    """

    def __init__(
        self, names: Iterable[str], footprints: dict[str, Footprint], rough: bool = False, guarded: Collection[str] = ()
    ) -> None:
        self.walks = {name: _Walk(may_fall=name not in guarded) for name in names}
        self.footprints, self.rough = footprints, rough
        self.updates = 0

    def __call__(self, chart: Chart, metric: Metric, near: bool) -> bool:
        objective, steps, costs = chart.objective, {}, {}
        for name, walk in self.walks.items():
            penalty, xi = chart.penalties[name], objective.smoothing[name]
            freedom = _prior_rank(chart, penalty) - xi * _trace(metric, penalty)
            if name in random_penalties(objective.model):
                freedom = _freedom_of_groups(metric, penalty, xi)
            costs[name] = 2 * objective.size * xi * (penalty.value - penalty.least)
            steps[name] = walk.step(freedom, costs[name]) if near else 0.0

        model, allowed, stride = objective.model, allowed_drift(objective.size), 2.0 if self.rough else 1.0
        for part in model.shaped:
            if (name := part.names.components) in steps and costs[name] > _SETTLED:
                walk, footprint = self.walks[name], self.footprints[part.name]
                if footprint.hides(part):
                    walk.may_fall, steps[name] = False, stride
                elif footprint.explodes(part, model.factor()[model.places(part)]):  # far from a maximum, that may pass
                    walk.may_fall, steps[name] = walk.may_fall and not near, stride
        for part, drift in zip(model.parts, drifts(objective), strict=True):
            if (name := part.names.mean) in steps and plunges(part):
                steps[name] = max(steps[name], 0.0)
            if name in steps and drift > allowed:
                self.walks[name].may_rise = self.walks[name].may_rise and not near
                steps[name] = min(steps[name], -0.5 - math.log(drift / allowed))

        for part in model.parts:
            if (
                near
                and part.mean.levels_off
                and part.mean.smooth
                and part.name in self.footprints
                and self.footprints[part.name].swings(part)
            ):
                objective.smoothing = {part.names.levelling: 1.0} | objective.smoothing
                steps[part.names.levelling] = 1.0

        for name, step in link_prior_steps(chart, metric).items() if near else ():
            objective.smoothing = {name: 1.0} | objective.smoothing
            steps[name] = step if abs(step) > _JITTER else 0.0

        objective.guarded = frozenset(name for name, walk in self.walks.items() if not walk.may_fall)
        slight = _SLIGHT_IF_ROUGH if self.rough else _SLIGHT_IF_COSTLY if objective.is_costly else _SLIGHT
        if max(map(abs, steps.values())) < slight or self.updates >= _UPDATES:
            return False
        self.updates += 1
        moved = {name: math.exp(max(-_LONGEST, min(step, _LONGEST))) for name, step in steps.items()}
        objective.smoothing = {name: xi * moved.get(name, 1) for name, xi in objective.smoothing.items()}
        return True


def _prior_rank(chart: Chart, penalty: LocalPenalty) -> float:
    """Return in how many directions a penalty acts. Where a fixed prior acts too, each counts by its share."""
    overlapping = [other.source for other in chart.penalties.values() if other.positions == penalty.positions]
    fixed = [source for source in overlapping if source.prior]
    if not fixed:
        return penalty.rank
    tuned, other = (chart.objective.xi(source) * source.roughness for source in (penalty.source, fixed[0]))
    return float((tuned / (tuned + other)).nan_to_num(0).sum())


def rough_aic(objective: Objective, likelihood: Likelihood | None = None) -> float:
    """Return AIC by the optimiser's curvature, which costs far less than the one for standard errors.

    Each parameter counts less the share of it that a penalty decides. `likelihood` is that of the model, if known.
    """
    chart = Chart(objective.copy(), likelihood)
    metric = Metric(chart.penalised(chart.likelihood_curvature(chart.curvature_of_others())), chart)
    shares = (objective.xi(penalty.source) * _trace(metric, penalty) for penalty in chart.penalties.values())
    return 2 * (len(metric.root) - sum(shares) - objective.size * chart.likelihood.value)


def _trace(metric: Metric, penalty: LocalPenalty) -> float:
    """Return tr(H⁻¹ S), for the curvature H of the objective and S of a penalty."""
    root = metric.root[penalty.positions]
    return float((root @ root.T * penalty.hessian).sum())


def _freedom_of_groups(metric: Metric, penalty: LocalPenalty, xi: float) -> float:
    """Return the share of each random intercept that the data decide, summed as often as its group counts."""
    variances = metric.root[penalty.positions].square().sum(1)
    return float(penalty.source.roughness @ (1 - xi * variances * penalty.hessian.diagonal()))


def random_penalties(model: JointModel) -> dict[str, RandomIntercepts]:
    """Return the terms of random intercepts, by the names of their penalties."""
    return {term.penalty(part.names).name: term for part in model.parts for term in part.random_intercepts}


def record_random_sds(objective: Objective) -> None:
    """Give each term of random intercepts the standard deviation that its smoothing stands for."""
    for name, term in random_penalties(objective.model).items():
        term.sd = (2 * objective.size * objective.smoothing[name]) ** -0.5
