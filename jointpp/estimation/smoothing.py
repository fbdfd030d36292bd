"""Automatic smoothing: Fellner-Schall updates, which climb the Laplace approximation to the evidence for each ξ.

Read as a prior, a penalty leaves the data some effective degrees of freedom beyond those it does not touch. The
evidence is stationary in ξ where these equal 2 n ξ P, so each update multiplies ξ by their ratio.
"""

import math

import torch
from torch import Tensor

from jointpp.estimation.chart import Chart
from jointpp.estimation.optimise import Metric
from jointpp.estimation.support import hidden_sides

_SETTLED = 0.05  # degrees of freedom
_UPDATES = 60


def penalised_freedom(chart: Chart, metric: Metric) -> Tensor:
    """The effective degrees of freedom of each block in the directions that its penalty acts on: (4,)."""
    model = chart.objective.model
    q, unpenalised = model.basis.size, int((model.basis.roughness == 0).sum())
    # A frame of k columns has k (q - k) coordinates, and can move freely among the unpenalised functions.
    ranks = [rank for k in model.components for rank in (q - unpenalised, k * (q - max(k, unpenalised)))]
    traces = [(metric.root[rows] * (hessian @ metric.root[rows])).sum() for rows, hessian in chart.penalty_curvatures()]
    return metric.root.new_tensor(ranks) - chart.objective.smoothing.flatten() * torch.stack(traces)


class FellnerSchall:
    """A tuner for `maximise`. Steps in log ξ lengthen while they keep their direction, and shorten when it turns.

    Components that hide from the data get more smoothing, and never less again.
    """

    def __init__(self) -> None:
        self.updates = 0
        self.last, self.pace, self.guarded = [0.0] * 4, [1.0] * 4, [False] * 4

    def __call__(self, chart: Chart, metric: Metric, near: bool) -> bool:
        objective, model = chart.objective, chart.objective.model
        # Orthonormal components cannot be smoother than the first basis functions. Only the excess counts.
        least = torch.stack([model.basis.roughness[:k].sum() for count in model.components for k in (0, count)])
        excess = objective.roughness(chart.centre).flatten() - least
        costs = (2 * objective.subjects * objective.smoothing.flatten() * excess).tolist()
        freedoms = penalised_freedom(chart, metric).tolist() if near else costs
        steps = [self._step(at, freedom, cost) for at, (freedom, cost) in enumerate(zip(freedoms, costs, strict=True))]
        for at, hidden in zip((1, 3), hidden_sides(objective), strict=True):
            if hidden and costs[at] > _SETTLED:
                self.guarded[at], steps[at] = True, 1.0
        if max(map(abs, steps)) < 0.01 or self.updates >= _UPDATES:
            return False
        self.updates += 1
        objective.smoothing = objective.smoothing * excess.new_tensor(steps).clamp(-3, 3).exp().view(2, 2)
        return True

    def _step(self, at: int, freedom: float, cost: float) -> float:
        if abs(max(freedom, 0) - cost) < _SETTLED or (self.guarded[at] and freedom < cost):
            return 0.0
        step = math.log(max(freedom, 1e-8) / max(cost, 1e-8))
        turn, self.last[at] = step * self.last[at], step
        self.pace[at] *= 1.5 if turn > 0 else 0.4 if turn < 0 else 1
        return self.pace[at] * max(-1.5, min(step, 1.5))
