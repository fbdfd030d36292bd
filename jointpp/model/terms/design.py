"""From the terms' blocks to design matrices, and to one table of coefficients for the whole model.

A subject's coefficients are (1, its covariates, its scores) · table. A part owns some of the table's columns, and its
predictor at a site is its design matrix there times those coefficients.
"""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import fields, replace
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from jointpp.data.covariates import Covariate
from jointpp.data.events import Events
from jointpp.data.maps import Map
from jointpp.data.spells import Spells
from jointpp.model.basis import Basis
from jointpp.model.terms.columns import (
    ONE,
    BasisFunctions,
    Columns,
    Constant,
    MapColumns,
    Sites,
    Source,
    as_tensor,
    covariates_of,
    varying_columns,
)
from jointpp.model.terms.memory import GapSpline, LastReading
from jointpp.model.terms.scores import Scores
from jointpp.model.terms.term import Block

_SPARE_CELLS = 24  # that are always zero, and cost less to carry along than a rectangle of their own would
_CROWD = 40  # regressors that only shift a level, beyond which their curvature has a way of its own
_BLOCK = 2**21  # numbers held at once


def by_covariate(coded: np.ndarray, coding: Sequence[Covariate]) -> dict[str, np.ndarray]:
    """Split a matrix whose last columns are these coded covariates into a matrix for each covariate."""
    widths = [len(covariate.columns) for covariate in coding]
    edges = list(accumulate(widths, initial=coded.shape[1] - sum(widths)))
    return {covariate.name: coded[:, edges[at] : edges[at + 1]] for at, covariate in enumerate(coding)}


def sites_within(spells: Spells, times: np.ndarray, varying: Sequence[Covariate]) -> Sites:
    """Return the sites at one time in each of these spells, which record these varying covariates."""
    return Sites(times, by_covariate(spells.values, varying), spells.previous, spells.values)


def measured_sites(
    events: Events, rows: np.ndarray | slice, varying: Sequence[Covariate], maps: Sequence[Map]
) -> Sites:
    """Return the sites of these rows of the events, with the covariates and the maps' values that each recorded."""
    coding = [*varying, *(chart.covariate for chart in maps)]
    recorded = np.hstack([events.states(varying), events.measured_map_values(coding[len(varying) :])])
    return Sites(events.points[rows], by_covariate(recorded[rows], coding), unplanned=~events.scheduled[rows])


class _SideBySide:
    """Distinct columns side by side, of which the very first is constant."""

    def __init__(self, basis: Basis, columns: Iterable[Columns], first_value: float) -> None:
        self.basis, self.columns, self._first_value = basis, tuple(columns), first_value
        *starts, self.width = accumulate((one.width for one in self.columns), initial=0)
        self._starts = dict(zip(self.columns, starts, strict=True))

    def positions(self, columns: Iterable[Columns]) -> np.ndarray:
        """Return where these columns stand. Every constant stands first."""
        starts = ((0 if isinstance(one, Constant) else self._starts[one], one.width) for one in columns)
        return np.array([at for start, width in starts for at in range(start, start + width)], dtype=int)

    def multiples(self, columns: Iterable[Columns]) -> np.ndarray:
        """Return how many times each of these columns is the column that stands in its position."""
        each = [one.value / self._first_value if isinstance(one, Constant) else 1.0 for one in columns]
        return np.repeat(each, [one.width for one in columns])

    def _joined(self, values: list[Tensor]) -> Tensor:
        return (values[0] if len(values) == 1 else torch.cat(values, dim=1)).to(self.basis.roughness.device)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class Regressors(_SideBySide):
    """A one, and the centred columns that describe the subject. All the parts of a model share them."""

    def __init__(self, basis: Basis, columns: Iterable[Columns]) -> None:
        super().__init__(basis, dict.fromkeys([ONE, *columns]), 1.0)
        self.covariates = covariates_of(self.columns, Source.SUBJECT)

    def of(self, coded: np.ndarray) -> Tensor:
        """Return the regressors, (subjects, width), of subjects with these values of `covariates`, coded as numbers."""
        subjects = Sites(np.empty(len(coded)), by_covariate(coded, self.covariates))
        return self._joined([one.at(subjects) for one in self.columns])

    def given(self, covariate: Covariate, coded: np.ndarray) -> Tensor:
        """Return the regressors of a subject with this coded value of one covariate, and average values of the rest."""
        subject = Sites(np.empty(1), {covariate.name: coded[None]})
        is_known = {columns: covariates_of([columns], Source.SUBJECT) in ((), (covariate,)) for columns in self.columns}
        return self._joined(
            [one.at(subject) if known else as_tensor(np.zeros((1, one.width))) for one, known in is_known.items()]
        )[0]

    def typical(self, average: bool) -> Tensor:
        """Return the regressors of a subject whose covariates are at their `average`, or else at zero."""
        centres = [centre for one in self.columns[1:] for centre in getattr(one, "centre", ())]
        return self.basis.tensor([1.0, *(0.0 if average else -centre for centre in centres)])


class Design(_SideBySide):
    """The columns of one part that describe the point. The first is the basis's constant function.

    `varying` has the coding of all the covariates that the model's visits record.
    """

    def __init__(self, basis: Basis, columns: Iterable[Columns], varying: Sequence[Covariate] = ()) -> None:
        functions, constant = BasisFunctions(basis), Constant(basis.domain.measure**-0.5)
        distinct = dict.fromkeys(one for one in columns if not isinstance(one, Constant))
        others = sorted((one for one in distinct if one != functions), key=lambda one: one.source)
        super().__init__(basis, [functions if functions in distinct else constant, *others], constant.value)
        self.varying = tuple(varying)
        self.gap = next((one for one in others if isinstance(one, GapSpline)), None)
        self.of_past = tuple(one for one in others if one.source > Source.POINT)  # these differ from spell to spell
        self.of_point = slice(self.width - sum(one.width for one in self.of_past))  # where all the others stand
        elementary = [one for columns in others for one in columns.variables()]
        self.needs_readings = any(isinstance(one, LastReading) for one in elementary)
        self.maps = tuple(dict.fromkeys(one.map for one in elementary if isinstance(one, MapColumns)))

    def at(self, sites: Sites, columns: Sequence[Columns] | None = None) -> Tensor:
        """Return the design matrix at these sites, (sites, width), or only these of its columns."""
        return self._joined([one.at(sites) for one in columns or self.columns])

    def typical(self, points: np.ndarray, average: bool = True) -> Tensor:
        """Return the design matrix at these points for a typical past, and covariates at their `average` or zero."""
        return self._joined([one.typical(points, average) for one in self.columns])

    def with_basis(self, basis: Basis) -> "Design":
        """Return the same columns with another basis, of as many functions, wherever they use the model's."""

        def exchanged(value: Any) -> Any:
            if isinstance(value, Columns):
                return replace(value, **{one.name: exchanged(getattr(value, one.name)) for one in fields(value)})  # type: ignore[type-var,arg-type]
            return basis if value is self.basis else tuple(map(exchanged, value)) if type(value) is tuple else value

        other = copy(self)
        other.basis, other.columns, other.of_past = basis, exchanged(self.columns), exchanged(self.of_past)
        other._starts = dict(zip(other.columns, self._starts.values(), strict=True))
        return other

    def spells(self, events: Events) -> Spells:
        """Return the stretches between each subject's visits, with what the model needs to know in each."""
        return Spells.of(events, self.varying)

    def within(self, spells: Spells, times: np.ndarray) -> Sites:
        """Return the sites at one time in each of these spells."""
        return sites_within(spells, times, self.varying)

    def on_schedule(self, sites: Sites) -> Sites:
        """Return the sites with any varying covariate that is a function of time at its value for that time."""
        scheduled = {
            one.covariate.name: one.schedule.at(sites.points) for one in varying_columns(self.columns) if one.schedule
        }
        return replace(sites, covariates={**sites.covariates, **scheduled})

    def predictor(self, coefficients: Tensor, owner: np.ndarray, sites: Sites) -> Tensor:
        """Return the predictor at each site, under the coefficients of the site's owner, (subjects, width)."""
        step = _BLOCK // self.width
        blocks = (slice(at, at + step) for at in range(0, len(owner), step))
        values = [(self.at(sites.only(rows)) * coefficients[owner[rows]]).sum(1) for rows in blocks]
        return torch.cat([coefficients.new_zeros(0), *values])

    def breaks(self) -> np.ndarray:
        """Return the times inside the domain, other than the basis's knots, at which a column jumps or bends."""
        times = np.unique(np.concatenate([one.breaks() for one in self.columns]))
        low, high = self.basis.domain.bounds[0]
        return times[(low < times) & (times < high)]


class Layout:
    """Where each coefficient of each block goes in the model's table, given every part's blocks and scores."""

    def __init__(self, basis: Basis, blocks: list[list[Block]], scores: Sequence[Scores]) -> None:
        every = [block for of_part in blocks for block in of_part]
        self.regressors = Regressors(basis, (one for block in every for one in block.subject if one not in scores))
        self.varying = covariates_of((one for block in every for one in block.point), Source.VISIT)
        self.designs = [
            Design(basis, (one for block in of_part for one in block.point), self.varying) for of_part in blocks
        ]
        self.columns = consecutive([design.width for design in self.designs])  # of the table, for each part
        self.scores = consecutive([term.width for term in scores])  # each part's places among all the scores
        self.shape = self.regressors.width + self.scores[-1].stop, self.columns[-1].stop

        cells, multiples = [], []
        self.scores_seen = [span.stop for span in self.scores]  # a part depends on no scores after this many
        for part, (of_part, design, columns) in enumerate(zip(blocks, self.designs, self.columns, strict=True)):
            for block in of_part:
                if block.subject[0] in scores:
                    places = self.scores[scores.index(block.subject[0])]
                    rows = self.regressors.width + np.arange(places.start, places.stop)
                    self.scores_seen[part] = max(self.scores_seen[part], places.stop)
                else:
                    rows = self.regressors.positions(block.subject)
                cells.append((rows[:, None] * self.shape[1] + columns.start + design.positions(block.point)).ravel())
                multiples.append(np.tile(design.multiples(block.point), len(rows)))
        rectangles = [found for columns in self.columns for found in self._rectangles(np.concatenate(cells), columns)]
        self.rectangles = sorted(rectangles, key=self._is_crowd, reverse=True)
        self.crowded = sum(map(self._is_crowd, rectangles))  # see `Directions`
        self._cells, self._multiples = (torch.as_tensor(np.concatenate(pieces)) for pieces in (cells, multiples))

    def _rectangles(self, cells: np.ndarray, columns: slice) -> list[tuple[Tensor, slice]]:
        """Return rows and columns that cover one part's cells. Rows that only shift its level may have a narrow set."""
        rows, places = np.divmod(cells, self.shape[1])
        in_part = (columns.start <= places) & (places < columns.stop)
        wide = np.unique(rows[in_part & (places > columns.start)])
        narrow = np.setdiff1d(rows[in_part], wide)
        level = slice(columns.start, columns.start + 1)
        if np.count_nonzero(is_many := (narrow > 0) & (narrow < self.regressors.width)) > _CROWD:
            wide, narrow = np.union1d(wide, narrow[~is_many]), narrow[is_many]
        elif len(narrow) * (columns.stop - columns.start - 1) <= _SPARE_CELLS:
            return [(torch.as_tensor(np.unique(rows[in_part])), columns)]
        return [(torch.as_tensor(wide), columns), (torch.as_tensor(narrow), level)]

    def _is_crowd(self, rectangle: tuple[Tensor, slice]) -> bool:
        rows, columns = rectangle
        return len(rows) > _CROWD and columns.stop - columns.start == 1 and int(rows.max()) < self.regressors.width

    def table(self, blocks: list[list[Block]]) -> Tensor:
        """Return the table of coefficients, (regressors + scores, all the parts' columns), from the parts' blocks."""
        entries = torch.cat([block.coefficients.reshape(-1) for of_part in blocks for block in of_part])
        entries, cells = entries * self._multiples.to(entries), self._cells.to(entries.device)
        return entries.new_zeros(self.shape[0] * self.shape[1]).index_add(0, cells, entries).view(self.shape)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def consecutive(sizes: list[int]) -> list[slice]:
    """Return slices of these sizes that follow one another from zero."""
    return [slice(stop - size, stop) for size, stop in zip(sizes, accumulate(sizes), strict=True)]
