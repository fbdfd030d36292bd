"""Values that were observed at given points, and their likelihood under a family."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.data.events import Events
from jointpp.engine.rows import PartLikelihood, Rows
from jointpp.errors import InputError, some
from jointpp.model.families.family import Family, Normal
from jointpp.model.parts.support import thinned
from jointpp.model.ragged import padded, ragged
from jointpp.model.terms.columns import Sites
from jointpp.model.terms.design import Design


class Observations(NamedTuple):
    """A part's data, in the order of the subjects. For a point process they are its events, and the values are 1."""

    owner: np.ndarray  # the position of each observation's subject
    points: np.ndarray
    values: np.ndarray
    sides: np.ndarray  # -1 where the true value is only known to lie below the one given, 1 where above, and else 0
    rows: np.ndarray | slice  # where the observations stand among the rows that they were picked from
    source_rows: np.ndarray | None = None  # and where they stood in the user's table
    too_late: tuple[int, ...] = ()  # the subjects with a value that lies after their window, and is not among these
    columns: tuple[np.ndarray, ...] = ()  # those that the family reads
    out_of: np.ndarray | float = 1.0  # the trials, if the family reads them

    @property
    def readings(self) -> np.ndarray:
        """The values on the scale of the family's mean, on which successes are shares of their trials."""
        return self.values / self.out_of

    @classmethod
    def of_events(cls, owner: np.ndarray, points: np.ndarray, rows: np.ndarray | slice) -> "Observations":
        """Return the events of a point process, which are these rows of the arrays."""
        owner = owner[rows]
        return cls(owner, points[rows], np.broadcast_to(1.0, len(owner)), np.broadcast_to(0, len(owner)), rows)

    @classmethod
    def checked(cls, found: Any, events: Events, part: str) -> "Observations":
        """Return what the `observations` method of a user's part found, less the values that are missing.

        A value from after the end of its subject's window is left out too, since a forecast must not see it.
        """
        try:
            owner, points, values = (np.asarray(column, dtype=float) for column in found)
            fits = owner.shape == values.shape == (len(points),) and points.ndim == events.domain.dimension
        except (TypeError, ValueError):
            fits = False
        if not fits or not np.isin(owner, np.arange(len(events))).all():
            raise InputError(
                f"The observations of the part {part!r} must be three equally long arrays: each subject's position "
                "among events.subjects, the points, and the values."
            )
        owner, known = owner.astype(int), ~np.isnan(values)
        if (outside := known & ~events.domain.contains(points)).any():
            raise InputError(
                f"The part {part!r} has points outside the domain, {events.domain}, for the subjects "
                f"{some(events.subjects[owner[outside]])}. Widen the domain, or correct them."
            )
        late = known & (points > events.spans()[owner, 1] if points.ndim == 1 else False)
        rows = np.flatnonzero(known & ~late)[np.argsort(owner[known & ~late], kind="stable")]
        sides = np.zeros(len(rows), dtype=np.int8)
        return cls(owner[rows], points[rows], values[rows], sides, rows, too_late=tuple(np.unique(owner[late])))

    def by_row(self, values: np.ndarray, events: Events) -> np.ndarray:
        """Spread a value for each observation of a response over the rows of the events, with NaN in the other rows."""
        column = np.full(len(events.owner), np.nan)
        column[self.rows] = values
        return column

    def locate(self, events: Events, picked: np.ndarray) -> str:
        """Say where the observations that a mask picks are, by subject and by their rows in the user's table."""
        subjects = f"subjects {some(events.subjects[np.unique(self.owner[picked])])}"
        if self.source_rows is None:
            return subjects
        rows = self.source_rows[picked]
        return f"{subjects}, in row{'s' * (len(rows) > 1)} {some(rows if rows.dtype == object else np.sort(rows))}"


def check_possible(family: Family, data: Observations, events: Events, name: str, predictor: float) -> None:
    """Refuse values of the column `name` that the family cannot hold, judged at this value of the predictor."""
    kind = type(family).__name__
    if not isinstance(family, Normal) and data.sides.any():
        raise InputError(
            f"{name!r} has censored values ({data.locate(events, data.sides != 0)}), which only the Normal family "
            f"takes, and not {kind}."
        )
    values, *columns = (torch.tensor(column, dtype=torch.float64) for column in (data.values, *data.columns))
    if (
        impossible := ~family.log_density(values, torch.full_like(values, predictor), *columns).isfinite().numpy()
    ).any():
        advice = f" It takes {family.holds}: correct them, or choose another family." if family.holds else ""
        raise InputError(
            f"{kind} gives no finite density to the responses {some(np.unique(data.values[impossible]))} in {name!r} "
            f"of {data.locate(events, impossible)}.{advice}"
        )


def is_concave(family: Family, data: Observations, level: float, spread: float) -> bool:
    """Return whether the log density of these values is concave at predictors around this level."""
    values, *columns = (torch.tensor(thinned(column)).double()[None] for column in (data.values, *data.columns))
    predictors = level + spread * torch.linspace(-3, 3, 7).to(values)[:, None].expand(-1, values.shape[1])
    second = family(predictors, values, torch.ones_like(values), *columns).second.nan_to_num(0, 0, 0)
    return not (second > 1e-6 * second.abs().max()).any()


def observed_likelihood(
    family: Family, design: Design, data: Observations, sites: Sites, subjects: int, groups: list[np.ndarray]
) -> Iterator[PartLikelihood]:
    """Yield the log-likelihood of the observations for each group of subjects. Censored rows have density number 1."""
    tensor = design.basis.tensor
    # A cell that only pads must hold a valid value too.
    filler = data.values[0] if len(data.values) else family.possible_value()
    fillers = [column[0] for column in data.columns] if len(data.values) else list(map(float, family.any_columns()))

    def tables(among: np.ndarray) -> Iterator[tuple[Tensor, Tensor, np.ndarray, np.ndarray]]:
        """Yield each group's design matrices and values, the cells that they fill, and the observations in those."""
        for filled, picked in ragged(data.owner, subjects, groups, among):
            matrix = padded(design.at(sites.only(picked)), filled)
            yield matrix, padded(tensor(data.values[picked]), filled, filler), filled, picked

    for exact, censored in zip(tables(data.sides == 0), tables(data.sides != 0), strict=True):
        matrix, values, weights, level = family.condense(*exact[:2], tensor(exact[2]))
        columns = (padded(tensor(data.columns[at][exact[3]]), exact[2], entry) for at, entry in enumerate(fillers))
        rows = [Rows(matrix, matrix.new_zeros(1), (values, weights, *columns), family.quadratic)]
        matrix, limits, filled, picked = censored
        if len(picked):
            sides = padded(tensor(data.sides[picked]), filled)
            rows.append(Rows(matrix, matrix.new_zeros(1), (limits - level, sides), density=1))
        nothing = matrix.new_zeros(len(filled), design.width)
        yield PartLikelihood(rows, nothing, nothing[:, 0], pad(level * design.basis.one[:1], (0, design.width - 1)))
