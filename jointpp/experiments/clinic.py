"""A clinic whose visits have memory and whose patients die, simulated by code that shares nothing with the model.

Each subject has a scheduled visit at 0 and about eight more before 1. Its log rate has a constant score with sd 0.4.
Its response is 2t + level + slope (t - 1/2) and noise with sd 0.5, where the level and the slope have sd 1.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.errors import check_choice
from jointpp.experiments.study import in_unit_time

RATE_SD, RECALL, VALUE_LINK, SLOPE_LINK = 0.4, 0.3, 1.0, 0.5
SECOND_WITH_RATE, SECOND_WITH_LEVEL, SECOND_MISSING = -0.3, 0.4, 0.4
_RATES = {"poisson": 7.4, "rhythm": 22.0, "bursts": 3.2}
_LOG_HAZARD = -2.6


class Clinic(NamedTuple):
    """One kind of clinic.

    `timing` is "poisson", "rhythm" (hardly any visit within 0.08 of the last) or "bursts" (40 times the rate just
    after one, fading over 0.003). With `recall`, the log rate rises by 0.3 for each unit of the last reading. With
    `death`, the log hazard is the current value and half the slope. A `second` response has only a level.
    """

    timing: str = "poisson"
    correlation: float = 0.5  # of the rate's score with the level
    recall: bool = False
    death: bool = False
    second: bool = False

    def sample(self, subjects: int, rng: np.random.Generator) -> Events:
        check_choice("timing", self.timing, _RATES)
        correlation = np.eye(4)
        correlation[[1, 3, 3], [0, 0, 1]] = self.correlation, SECOND_WITH_RATE, SECOND_WITH_LEVEL
        rate, level, slope, other = np.linalg.cholesky(correlation) @ rng.standard_normal((4, subjects))
        start, rise = level - slope / 2, 2 + slope
        end = _death_times(start, rise, rng) if self.death else np.ones(subjects)
        table = self._visits(RATE_SD * rate, start, rise, end.clip(max=1), rng)
        second = 1 - table.t + other[table.id] + 0.5 * rng.standard_normal(len(table))
        return in_unit_time(
            table.assign(z=second.mask(rng.random(len(table)) < SECOND_MISSING)),
            response=["y", "z"] if self.second else "y",
            scheduled="first",
            subjects=pd.DataFrame({"id": range(subjects), "end": end.clip(max=1), "died": end < 1}),
            end="end" if self.death else None,
            terminal="died" if self.death else None,
        )

    def _visits(
        self, score: np.ndarray, start: np.ndarray, rise: np.ndarray, end: np.ndarray, rng: np.random.Generator
    ) -> pd.DataFrame:
        """Draw the visits of all the subjects side by side, by thinning."""
        who, now, previous = np.arange(len(end)), np.zeros(len(end)), np.zeros(len(end))
        reading, most = start + 0.5 * rng.standard_normal(len(end)), 40 if self.timing == "bursts" else 1
        rows = [np.column_stack([who, now, reading])]
        while len(who):
            rate = _RATES[self.timing] * np.exp(score[who] + RECALL * self.recall * (reading[who] - 1))
            now[who] += rng.exponential(1 / (most * rate))
            who = who[now[who] < end[who]]
            came = who[most * rng.random(len(who)) < self._after(now[who] - previous[who])]
            previous[came] = now[came]
            reading[came] = start[came] + rise[came] * now[came] + 0.5 * rng.standard_normal(len(came))
            rows.append(np.column_stack([came, now[came], reading[came]]))
        return pd.DataFrame(np.concatenate(rows), columns=["id", "t", "y"]).astype({"id": int})

    def _after(self, gaps: np.ndarray) -> np.ndarray:
        """Return the factor by which the rate is multiplied at these gaps since the last visit."""
        if self.timing == "rhythm":
            return 1 / (1 + np.exp((0.08 - gaps) / 0.01))
        return 1 + 39 * np.exp(-gaps / 0.003) if self.timing == "bursts" else np.ones_like(gaps)


def _death_times(start: np.ndarray, rise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw times of death by inverting the hazard's integral, which has a closed form as the log hazard is a line."""
    first, growth = np.exp(_LOG_HAZARD + VALUE_LINK * start + SLOPE_LINK * rise), VALUE_LINK * rise
    reach = growth * rng.exponential(size=len(start)) / first
    return np.where(reach > -1, np.log1p(reach.clip(min=-1 + 1e-15)) / growth, np.inf)
