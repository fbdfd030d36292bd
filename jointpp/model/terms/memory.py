"""Terms by which the rate of visits depends on the past: on the gap since the last visit, and on the last readings."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from jointpp.errors import InputError, counted
from jointpp.model.basis import BSpline
from jointpp.model.terms.columns import ONE, Columns, Sites, Source, as_tensor
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.parameters import Parameter, Penalty
from jointpp.model.terms.term import Block, Names, PooledFit, PredictorOf, Term, zeros

_LEAST_GAPS = 20
# Knots at these quantiles of the gaps follow a rhythm's onset as well as a burst's decay.
_KNOT_QUANTILES = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.96)
_FLOOR_QUANTILE = 0.05
_CLOSEST_KNOTS = 0.03  # in the log gap
_STEPS_APART = 3  # steps of rounding between two knots, since a spline must not resolve the rounding
_LIGHT = 0.05  # the first penalty of the roughest function, relative to the data's information about it


@dataclass(frozen=True)
class Gap(Columns):
    """The time since the last visit."""

    source = Source.HISTORY

    def at(self, sites: Sites) -> Tensor:
        return as_tensor(sites.points - sites.previous)[:, None]


@dataclass(frozen=True)
class LastReading(Columns):
    """The last measured value of the response at this position among the responses."""

    position: int
    source = Source.HISTORY

    def at(self, sites: Sites) -> Tensor:
        assert sites.readings is not None
        return as_tensor(sites.readings[:, [self.position]])


@dataclass(frozen=True)
class GapSpline(Columns):
    """Splines in log(gap + floor) that are zero at the median gap and before a first visit.

    They are constant past the longest gap. A tie counts as a gap of `tie`: for rounded times, a quarter of a step.
    If the rate is `well_integrated`, its quadrature has the finer of the two rules in `spell_rules`.
    """

    floor: float
    tie: float
    knots: tuple[float, ...]
    median: float
    longest: float
    spline: BSpline
    well_integrated: bool = False
    source = Source.HISTORY

    @classmethod
    def of(cls, gaps: np.ndarray, step: float) -> "GapSpline":
        """Return splines that suit these observed gaps, between times that were rounded to this step."""
        if (count := int((gaps > 0).sum())) < _LEAST_GAPS:
            raise InputError(
                f"memory='gap' needs at least {_LEAST_GAPS} gaps between a visit and the next event, ties aside; these "
                f"events have {counted(count, 'gap')}. Leave it out."
            )
        floor = max(float(np.quantile(gaps[gaps > 0], _FLOOR_QUANTILE)), step)
        longest = float(gaps.max())

        def apart(short: float, long: float) -> bool:
            resolved = long - short > (_STEPS_APART - 0.5) * step
            return resolved and np.log((long + floor) / (short + floor)) > _CLOSEST_KNOTS

        knots = [0.0]
        for knot in np.quantile(gaps, _KNOT_QUANTILES).tolist():
            if apart(knots[-1], knot) and apart(knot, longest):
                knots.append(knot)
        splines = cls.with_knots(floor, step / 4, knots[1:], max(float(np.median(gaps)), step / 4), longest)
        return replace(splines, well_integrated=True)

    @classmethod
    def with_knots(cls, floor: float, tie: float, knots: list[float], median: float, longest: float) -> "GapSpline":
        """Return the splines whose interior knots are at these gaps."""
        spline = BSpline(np.log(np.array([0, longest]) + floor), np.log(np.array(knots) + floor).tolist())
        return cls(floor, tie, tuple(knots), median, longest, spline)

    @property
    def width(self) -> int:
        return self.spline.size - 1

    @property
    def edges(self) -> np.ndarray:
        """The gaps between which the splines are smooth."""
        return np.array([0, *self.knots, self.longest])

    @property
    def cuts(self) -> np.ndarray:
        """The gaps at which the quadrature cuts a spell into cells."""
        middle = np.sqrt(self.floor * (self.floor + self.edges[1])) - self.floor
        return np.insert(self.edges, 1, middle) if self.well_integrated else self.edges

    def after(self, gaps: np.ndarray) -> Tensor:
        """Return the splines at these gaps: (gaps, width)."""
        functions = self.spline.at(np.log(np.append(gaps.clip(self.tie, self.longest), self.median) + self.floor))
        return functions[:-1, 1:] - functions[-1, 1:]

    def at(self, sites: Sites) -> Tensor:
        return self.after(np.nan_to_num(sites.points - sites.previous, nan=self.median))


class GapCurve(Term):
    """A penalised smooth function of the time since the last visit."""

    name, effect = "gap", Effect((), "gap")

    def __init__(self, splines: GapSpline) -> None:
        super().__init__()
        self.splines = splines
        self.coefficients = zeros(splines.width)

    def parameter(self, names: Names, spread: float) -> Parameter:
        spline = self.splines.spline
        scale = 2 * spline.domain.measure**0.5 + float(self.coefficients.detach().norm()) / 2
        return Parameter(self.coefficients, scale, Penalty("gap", spline.roughness[1:]))

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        yield Block((ONE,), (self.splines,), coefficients)

    def first_smoothing(self, pooled: PooledFit) -> float:
        spline = self.splines.spline
        information = pooled.observations / pooled.subjects / spline.domain.measure
        return _LIGHT * information / float(spline.roughness[-1]) * spline.size / pooled.subjects
