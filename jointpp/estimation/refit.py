"""Warm-started fits to the same subjects under other weights, for folds and bootstrap draws."""

import warnings
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from jointpp.errors import ConvergenceWarning
from jointpp.estimation.objective import Likelihood, Objective
from jointpp.estimation.optimise import Maximum, maximise

T = TypeVar("T")
_TOLERANCE = 0.003  # in summed log-likelihood: under a tenth of a standard error in any direction


def refit(
    objective: Objective, weights: np.ndarray, start: Likelihood | None, **changes: Any
) -> tuple[Objective, Maximum]:
    """The maximum of a reweighted copy of the objective, sought from its model's value."""
    copy = objective.copy(weights=objective.weights.new_tensor(weights / weights.mean()), **changes)
    return copy, maximise(copy, tolerance=_TOLERANCE, start=start)


def warm_start(objective: Objective) -> Likelihood:
    """The modes at the estimate. They are found on a copy, since a worker's threads may share the objective."""
    return objective.copy().likelihood(objective.model.theta())


def blocks(items: Sequence[T]) -> list[Sequence[T]]:
    """Tasks of a few refits each, so that the data are sent to a worker less often."""
    size = min(len(items) // 8 + 1, 10)
    return [items[at : at + size] for at in range(0, len(items), size)]


def report_failures(failed: int, total: int, what: str) -> None:
    if failed:
        warnings.warn(f"{failed} of {total} {what} did not converge.", ConvergenceWarning, stacklevel=4)
