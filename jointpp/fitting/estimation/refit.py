"""Warm-started fits to the same subjects under other weights, for folds and bootstrap draws."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jointpp.errors import ConvergenceWarning, warn
from jointpp.fitting.estimation.chart import Chart
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.optimise import Maximum, Warm, maximise
from jointpp.fitting.estimation.smoothing import FellnerSchall, random_penalties, record_random_sds

T = TypeVar("T")


def refit(
    objective: Objective, counts: np.ndarray, warm: Warm | None, tolerance: float, **changes: Any
) -> tuple[Objective, Maximum]:
    """Return a copy of the objective in which each subject counts so many times, at its maximum near the model's value.

    The smoothing stays as it is, but for the variances of any random intercepts.
    """
    weights = objective.sampling.weights * counts
    copy = objective.copy(weights=objective.weights.new_tensor(weights / weights.mean()), **changes)
    tuned = random_penalties(copy.model)
    maximum = maximise(copy, FellnerSchall(tuned, {}) if tuned else None, tolerance, warm)
    record_random_sds(copy)
    return copy, maximum


def warm_start(objective: Objective) -> Warm:
    """Return what refits can reuse from the estimate. It works on a copy, since threads may share the objective."""
    copy = objective.copy()
    solved = list(copy.solve(copy.model.theta()))
    return Warm(solved, Chart(copy, copy.averaged(solved)).curvature_of_others())


def blocks(items: Sequence[T]) -> list[Sequence[T]]:
    """Split refits into tasks of a few each, so that the data are sent to a worker less often."""
    size = min(len(items) // 4 + 1, 25)
    return [items[at : at + size] for at in range(0, len(items), size)]


def report_failures(failed: int, total: int, what: str) -> None:
    if failed:
        warn(f"{failed} of {total} {what} did not converge.", ConvergenceWarning)
