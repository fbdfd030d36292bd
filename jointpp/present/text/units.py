"""Changes of a part's curve in the user's own names and units: as a percentage where the curve is a logarithm."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jointpp.data.labels import Labels, rounded
from jointpp.inference.doubts import Result
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process
from jointpp.questions.results import Results

LOG_WAIT_SD = math.pi / math.sqrt(6)  # of an exponential time, which gives a log rate or hazard its scale
# Steps that a reader can picture, each with the least sd of a logarithm for which it is no extrapolation.
_RATIOS = (
    (0.35, 2.0, "twice the {}"),
    (0.18, 1.5, "a 50% higher {}"),
    (0.08, 1.2, "a 20% higher {}"),
    (0, 1.1, "a 10% higher {}"),
)


class Finding(NamedTuple):
    """One sentence, with the kinds of result that it rests on.

    Its size is the change, in standard deviations, that goes with one standard deviation of the predictor.
    """

    size: float
    sentence: str
    rests_on: Result
    also: tuple[Result, ...] = ()
    about: tuple[str, ...] = ()  # the covariate and the part, if it is of an effect


class Units(NamedTuple):
    """What a part's predictor changes, and whether the predictor is the logarithm of that."""

    name: str
    logged: bool
    article: bool = False  # whether "the" goes before the name

    @classmethod
    def of(cls, part: Part, labels: Labels) -> "Units":
        """Return the units of a part's predictor."""
        wording = part.wording(labels)
        return cls(wording.quantity, wording.logged, bool(part.family.ratio_words))

    def subject(self, capital: bool = False) -> str:
        """Return the name as the subject of a sentence, such as "the rate of visits" or "CD4"."""
        article = "The " if capital else "the "
        return article + self.name if self.article else self.name

    def changed(self, change: float, limits: Sequence[float] = (), where: str = "") -> str:
        """Return words such as "lower by 6.1% (95% interval 5.2% to 7%)". A limit on the other side is negative."""
        if self.logged and change >= math.log(2):
            words, ends = f"{ratio(change)} times as high", list(map(ratio, limits))
        else:
            digits, sign = 3 if limits and np.ptp(limits) < abs(change) / 10 else 2, math.copysign(1, change)
            middle, *amounts = (sign * (100 * math.expm1(min(x, 700)) if self.logged else x) for x in (change, *limits))
            amount, *ends = (number(x, digits) + ("%" if self.logged else "") for x in (middle, *sorted(amounts)))
            words = f"{'higher' if change > 0 else 'lower'} by {amount}"
        return words + where + (f" (95% interval {' to '.join(ends)})" if limits else "")

    @staticmethod
    def scale(part: Part) -> float:
        """Return the standard deviation against which a change in a part's predictor is judged."""
        return LOG_WAIT_SD if isinstance(part, Process) else part.spread

    def step(self, sd: float) -> tuple[float, str]:
        """Return a round rise of about this much, and its words."""
        if self.logged:
            factor, words = next(step[1:] for step in _RATIOS if sd >= step[0])
            return math.log(factor), words.format(self.name)
        size = float(f"{sd:.1g}")
        return size, f"{self.name} higher by {number(size)}"

    def spread(self, sd: float) -> str:
        return f"×{math.exp(min(sd, 700)):.3g} in {self.name}" if self.logged else f"±{number(sd)} in {self.name}"


def number(value: float, digits: int = 2) -> str:
    """Format a number to this many significant digits, without an exponent unless it is extreme."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def listing(items: Sequence[str], conjunction: str) -> str:
    """Return the items as a phrase, such as "a, b or c"."""
    *first, last = items or ["anything"]
    return f"{', '.join(first)} {conjunction} {last}" if first else last


def p_value_text(p: float) -> str:
    """Return a p-value for a table."""
    return "<0.0001" if p < 1e-4 else f"{p:.2g}"


def p_phrase(p: float) -> str:
    """Return a p-value for a sentence."""
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def doubt(fit: Results, *results: Result) -> str:
    """Return the mark for kinds of result that failed checks put in doubt, or nothing if none does."""
    names = [name for name, verdict in fit.solution.verdicts.items() if set(results) & set(verdict.spoils)]
    return (
        f" [In doubt: the {listing(names, 'and')} {'checks' if len(names) > 1 else 'check'} failed.]" if names else ""
    )


def ratio(logarithm: float) -> str:
    return f"{math.exp(min(logarithm, 700)):.3g}"


def place(value: float, extent: float) -> str:
    """Write a coordinate to about a hundredth of the domain's extent."""
    return f"{rounded(value, extent):.12g}"
