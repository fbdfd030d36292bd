"""How the log rate of events depends on the past: on the gap since the last visit, and on the last readings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from jointpp.basis import BSpline
from jointpp.data.events import Events
from jointpp.data.spells import Spells, resolution
from jointpp.errors import InputError, counted
from jointpp.model.unknowns import Penalty, Unknown, Values
from jointpp.model.varying import Varying

_LEAST_GAPS = 20
# Knots at these quantiles of the gaps follow a rhythm's onset as well as a burst's decay.
_KNOTS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.96)
_FLOOR = 0.05  # quantile of the gaps
_CLOSEST_KNOTS, _STEPS_APART = 0.03, 3  # in the log gap, and in steps of rounding, which a spline must not resolve


class GapCurve(nn.Module):
    """A spline in log(gap + floor) that is zero at the median gap, and constant past the longest.

    A tie counts as a gap of `tie`: for rounded times, a quarter of a step.
    """

    def __init__(self, floor: float, tie: float, knots: Sequence[float], median: float, longest: float) -> None:
        super().__init__()
        self.floor, self.tie, self.knots, self.median, self.longest = floor, tie, list(knots), median, longest
        self.spline = BSpline(self.log(np.array([0, longest])), self.log(np.array(knots)).tolist())

    @classmethod
    def of(cls, gaps: np.ndarray, step: float) -> "GapCurve":
        """For these observed gaps, between times that were rounded to this step."""
        if (gaps > 0).sum() < _LEAST_GAPS:
            raise InputError(
                f"memory='gap' needs at least {_LEAST_GAPS} gaps between a visit and the next event, ties aside; these "
                f"events have {counted(int((gaps > 0).sum()), 'gap')}. Leave it out."
            )
        floor, longest = max(float(np.quantile(gaps[gaps > 0], _FLOOR)), step), float(gaps.max())

        def apart(short: float, long: float) -> bool:
            return (
                long - short > (_STEPS_APART - 0.5) * step and np.log((long + floor) / (short + floor)) > _CLOSEST_KNOTS
            )

        knots = [0.0]
        for knot in np.quantile(gaps, _KNOTS).tolist():
            knots += [knot] if apart(knots[-1], knot) and apart(knot, longest) else []
        return cls(floor, step / 4, knots[1:], max(float(np.median(gaps)), step / 4), longest)

    @property
    def edges(self) -> np.ndarray:
        """The gaps between which it is smooth."""
        return np.array([0, *self.knots, self.longest])

    def log(self, gaps: np.ndarray) -> np.ndarray:
        return np.log(gaps + self.floor)

    def design(self, gaps: np.ndarray) -> Tensor:
        """(gaps, functions). The constant function is left out."""
        functions = self.spline.at(self.log(np.append(gaps.clip(self.tie, self.longest), self.median)))
        return functions[:-1, 1:] - functions[-1, 1:]


class Memory(nn.Module):
    """gap curve + Σ effect · (last reading - centre), and a level of its own for each of these that is not yet known.

    `readings` has the name, centre and spread of each response that counts, and the share of visits that measure it.
    `known` says which of the levels occur in the data. `most_events` is where a simulated subject is given up on.
    The intensity's `varying` covariates are part of the past too, and add the last columns.
    """

    free: Tensor

    def __init__(
        self, curve: GapCurve | None, readings: Sequence[Sequence[Any]], known: Sequence[bool], most_events: int
    ) -> None:
        super().__init__()
        self.curve, self.readings, self.known, self.most_events = curve, list(readings), list(known), most_events
        self.varying: Varying | None = None
        sizes = 0 if curve is None else curve.spline.size - 1, len(readings), len(known)
        self.gap, self.last, self.levels = (nn.Parameter(torch.zeros(size, dtype=torch.float64)) for size in sizes)
        self.register_buffer("free", torch.tensor(known, dtype=torch.float64), persistent=False)

    @classmethod
    def of(cls, events: Events, kinds: Sequence[str]) -> "Memory":
        spells, curve, readings = Spells.of(events), None, []
        if "gap" in kinds:
            gaps = (spells.end - spells.previous)[spells.happened]
            curve = GapCurve.of(gaps[~np.isnan(gaps)], resolution(events.points))
        for at, name in enumerate(events.labels.responses if "last" in kinds else ()):
            before = spells.values[spells.happened, at]
            if len(np.unique(before[~np.isnan(before)])) < 2:
                raise InputError(
                    f"memory='last' needs events that follow different readings of {name!r}. Leave it out."
                )
            measured = float(np.mean(~np.isnan(events.measurements[events.visits, at])))
            readings.append([name, float(np.nanmean(before)), float(np.nanstd(before)), measured])

        # A level is estimated if its state occurs, and is not just the same as the states before it.
        unknown = _unknown(spells.only(spells.end > spells.start), curve is not None, len(readings))
        columns = np.column_stack([np.ones(len(unknown)), unknown])
        ranks = [np.linalg.matrix_rank(columns[:, :end].T @ columns[:, :end]) for end in range(1, columns.shape[1] + 1)]
        return cls(curve, readings, (np.diff(ranks) > 0).tolist(), 1000 + 10 * int(np.bincount(events.owner).max()))

    @property
    def kinds(self) -> list[str]:
        return ["gap"] * (self.curve is not None) + ["last"] * bool(self.readings)

    @property
    def width(self) -> int:
        return len(self.gap) + len(self.last) + len(self.levels) + (self.varying.width if self.varying else 0)

    def unknowns(self, owner: str) -> list[Unknown]:
        spreads = self.free.new_tensor([spread for _, _, spread, _ in self.readings])
        unknowns = [
            Unknown((owner, "last"), self.last, 1 / spreads),
            Unknown((owner, "levels"), self.levels, 2.0, free=self.free),
        ]
        if self.curve is None:
            return unknowns
        spline = self.curve.spline
        scale = (2 * spline.domain.measure**0.5) + float(self.gap.detach().norm()) / 2
        return [Unknown((owner, "gap"), self.gap, scale, Penalty("gap", spline.roughness[1:])), *unknowns]

    def coefficients(self, values: Values, owner: str) -> Tensor:
        """Of the columns of `design`."""
        names = "gap", "last", "levels", "varying", "unrecorded"
        return torch.cat([values[owner, name] for name in names if (owner, name) in values])

    def unknown(self, spells: Spells) -> np.ndarray:
        return _unknown(spells, self.curve is not None, len(self.readings))

    def _readings(self, spells: Spells) -> np.ndarray:
        """The columns of the design that stay the same throughout a spell."""
        centred = np.nan_to_num(spells.values[:, : len(self.readings)] - [centre for _, centre, _, _ in self.readings])
        return np.hstack(
            [centred, self.unknown(spells), *([self.varying.design(spells.values)] if self.varying else [])]
        )

    def _of_readings(self) -> Tensor:
        """Their coefficients."""
        varying = [self.varying.effects, self.varying.levels * self.varying.free] if self.varying else []
        return torch.cat([self.last, self.levels * self.free, *varying]).detach()

    def level(self, spells: Spells) -> np.ndarray:
        """What those add to the log rate."""
        return self._readings(spells) @ self._of_readings().cpu().numpy()

    def design(self, spells: Spells, times: np.ndarray) -> Tensor:
        """At a time in each of these spells: (spells, width)."""
        rest = self.free.new_tensor(self._readings(spells))
        if self.curve is None:
            return rest
        return torch.cat(
            [self.curve.design(np.nan_to_num(times - spells.previous, nan=self.curve.median)), rest], dim=1
        )

    @torch.no_grad()
    def effect(self, spells: Spells, times: np.ndarray) -> np.ndarray:
        """What it adds to the log rate there."""
        return (self.design(spells, times) @ torch.cat([self.gap, self._of_readings()])).cpu().numpy()


def _unknown(spells: Spells, gap: bool, readings: int) -> np.ndarray:
    """Whether there is no gap yet, and no reading yet of each response."""
    return np.isnan(np.column_stack([spells.previous, spells.values]))[:, (not gap) : 1 + readings]
