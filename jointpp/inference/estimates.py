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

    def interval(self, level: float) -> np.ndarray:
        """Return the lower limits and the upper limits, as two rows."""
        critical = scipy.special.stdtrit(self.freedom, (1 + check_fraction("level", level)) / 2)
        (low, high), margins = self.limits, _SIDES * critical * self.errors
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
        statistics = np.divide(self.values, self.errors, out=0 * self.values * self.errors, where=self.errors > 0)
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
