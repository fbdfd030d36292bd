"""The family for graded scales."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import final

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad

from jointpp.engine.rows import Derivatives
from jointpp.errors import InputError
from jointpp.model.families.discrete import logistic
from jointpp.model.families.family import Family

_MOST_GRADES = 50  # each has a parameter, and more than this are measurements


@final
class Ordinal(Family):
    """Ordered grades, by proportional odds: the log odds of exceeding a grade are the predictor less its cutpoint.

    The lowest cutpoint is zero, so the predictor is the log odds of any grade above the lowest. A fit estimates the
    other cutpoints. The family's mean is the average of the grades' numbers.

    Parameters
    ----------
    grades : sequence of float, default (0, 1, 2)
        The grades of a model that is built by hand or simulated from. Their cutpoints start one apart. `fit` takes the
        values that occur in the data instead.
    """

    holds, predictor_words = "the grades that the model was fitted to", "the log odds of a higher {}"
    mean_words, ratio_words = "mean of {}", "odds of a higher {}"

    def __init__(self, grades: Sequence[float] = (0, 1, 2)) -> None:
        super().__init__()
        self._set_grades(np.unique(np.asarray(grades, dtype=float)).tolist())

    def cutpoints(self) -> Tensor:
        """Return the cutpoint between each grade and the next."""
        return pad(self.log_gaps.exp().cumsum(0), (1, 0))

    def log_density(self, response: Tensor, predictor: Tensor) -> Tensor:
        grade, odds = self._indicators(response), predictor[..., None] - self.cutpoints()
        sides = (grade[..., 1:] * logsigmoid(odds) + grade[..., :-1] * logsigmoid(-odds)).sum(-1)
        return (sides + grade[..., 1:-1] @ self._log_widths()).where(grade.sum(-1) > 0, -math.inf)

    def mean(self, predictor: Tensor) -> Tensor:
        grades = predictor.new_tensor(self.grades)
        return grades[0] + (predictor[..., None] - self.cutpoints()).sigmoid() @ grades.diff()

    def cdf(self, response: Tensor, predictor: Tensor) -> Tensor:
        reached = (response[..., None] >= response.new_tensor(self.grades)).sum(-1)
        limits = pad(pad(self.cutpoints(), (1, 0), value=-math.inf), (0, 1), value=math.inf)
        return (limits[reached] - predictor).sigmoid()

    def sample(self, predictor: Tensor, rng: np.random.Generator) -> Tensor:
        underlying = predictor + predictor.new_tensor(rng.logistic(size=predictor.shape))
        return predictor.new_tensor(self.grades)[(underlying[..., None] > self.cutpoints()).sum(-1)]

    def estimates(self) -> dict[str, Tensor]:
        names = [f"cutpoint {low:g}|{high:g}" for low, high in pairwise(self.grades)]
        return dict(zip(names[1:], self.cutpoints()[1:], strict=True))

    def initialise(self, responses: Tensor) -> tuple[float, float]:
        grades, counts = responses.unique(return_counts=True)
        self._set_grades(grades.tolist())
        cutpoints = (counts.cumsum(0)[:-1].double() / len(responses)).logit()
        self.log_gaps.data.copy_(cutpoints.diff().log())
        return -float(cutpoints[0]), 2.0

    def possible_value(self) -> float:
        return self.grades[0]

    def takes_whole_numbers(self) -> bool:
        return False  # since the grades can be any numbers

    def forward(self, predictor: Tensor, response: Tensor, weight: Tensor) -> Derivatives:
        # A grade's chance is that of passing the cutpoint below it, times that of not passing the one above, times
        # 1 - exp(-gap) for the gap between the two.
        grade = self._indicators(response)
        has_lower, has_upper, cutpoints = grade[..., 1:], grade[..., :-1], self.cutpoints()
        constant = weight * (grade[..., 1:-1] @ self._log_widths())
        passed = logistic(predictor - has_lower @ cutpoints, weight * has_lower.sum(-1), 0.0, constant)
        missed = logistic(predictor - has_upper @ cutpoints, 0.0, weight * has_upper.sum(-1), 0.0)
        return Derivatives(*(torch.add(a, b) for a, b in zip(passed, missed, strict=True)))  # type: ignore[arg-type]

    def _indicators(self, response: Tensor) -> Tensor:
        return (response[..., None] == response.new_tensor(self.grades)).to(response)

    def _log_widths(self) -> Tensor:
        return (-(-self.log_gaps.exp()).expm1()).log()

    def _set_grades(self, grades: list[float]) -> None:
        if not 2 <= len(grades) <= _MOST_GRADES:
            raise InputError(
                f"Ordinal takes from 2 to {_MOST_GRADES} grades, and this response has {len(grades):,} values. "
                "Group them, or choose another family."
            )
        self.grades = grades
        self.log_gaps = nn.Parameter(torch.zeros(len(grades) - 2, dtype=torch.float64))
