"""Estimates with their errors. Every interval and p-value of a single quantity is made here."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jointpp.errors import check_fraction

UNLIMITED = (-math.inf, math.inf)
_SIDES = np.array([[-1.0], [1.0]])


class Estimates(NamedTuple):
    """Some estimates and their standard errors, whose ratios follow Student's t with this `freedom`.

    Intervals stay within the `limits`. They are made on the log scale above one limit, and on the logit scale between
    two, which for a correlation is Fisher's scale. `Uncertainty` makes estimates by the delta method.
    """

    values: np.ndarray
    errors: np.ndarray
    freedom: float | np.ndarray
    limits: tuple[float, float] = UNLIMITED
    reach: np.ndarray | None = None  # see `reaching`

    def reaching(self, others: np.ndarray) -> "Estimates":
        """Allow for effects without a finite estimate, given what the values would be at each one's 95% limit.

        A value that such an effect decides lies at an end of its range, where a standard error means nothing.
        """
        moves = np.nan_to_num(others - self.values)
        moves = np.where(np.abs(moves) > self.errors, moves, 0)
        return self._replace(reach=np.linalg.norm([moves.clip(max=0), moves.clip(min=0)], axis=1))

    def interval(self, level: float) -> np.ndarray:
        """Return the lower limits and the upper limits, as two rows."""
        critical = scipy.special.stdtrit(self.freedom, (1 + check_fraction("level", level)) / 2)
        (low, high), margins = self.limits, _SIDES * critical * self.errors
        if self.reach is not None:
            reach = self.reach * math.log1p(-level) / math.log(0.05)  # as for a count of zero
            ends = (self.values + _SIDES * np.hypot(margins, reach)).clip(low, high)
            return np.where(reach.any(0), ends, self._replace(reach=None).interval(level))
        with np.errstate(all="ignore"):
            if math.isfinite(high - low):
                share = (self.values - low) / (high - low)
                logits = scipy.special.logit(share) + margins / (self.values - low) / (1 - share)
                ends = low + (high - low) * scipy.special.expit(logits)
            elif math.isfinite(low):
                ends = low + (self.values - low) * np.exp(margins / (self.values - low))
            else:
                return self.values + margins
        return np.where(np.isnan(ends), self.values, ends)  # an estimate that lies on a limit stays there

    def p_values(self) -> np.ndarray:
        """Return the two-sided p-values against zero. An estimate that has no error is no evidence."""
        towards_zero = 0 if self.reach is None else np.where(self.values > 0, *self.reach)
        errors = np.hypot(self.errors, towards_zero / scipy.special.ndtri(0.975))
        statistics = np.divide(self.values, errors, out=0 * self.values * errors, where=errors > 0)
        return 2 * scipy.special.stdtr(self.freedom, -np.abs(statistics))

    def table(self, level: float, index: pd.Index | None = None, tested: bool = False) -> pd.DataFrame:
        """Return the columns `estimate`, `se`, `lower` and `upper`, and if they are `tested` also `p_value`."""
        lower, upper = self.interval(level)
        table = pd.DataFrame({"estimate": self.values, "se": self.errors, "lower": lower, "upper": upper}, index)
        return table.assign(p_value=self.p_values()) if tested else table

    def band(self, name: str, level: float) -> dict[str, np.ndarray]:
        """Return the columns of a curve with this name: its values, and their two limits."""
        lower, upper = self.interval(level)
        return {name: self.values, f"{name}_lower": lower, f"{name}_upper": upper}
