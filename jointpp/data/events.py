"""The container for ragged data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jointpp.data.cells import as_texts
from jointpp.data.checks import check_inside, check_plots, check_windows
from jointpp.data.covariates import Covariate, coding_of, encode
from jointpp.data.labels import Labels
from jointpp.domain import Domain, Interval, Region
from jointpp.domain.windows import in_plane
from jointpp.errors import InputError, check_choice, some


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """Points and the responses at them, for many subjects. Make one with `from_frame` or `read_events`.

    Subjects are sorted by id and events by subject and point, so the order of the rows does not matter.
    A visit has one row, and one more for each time that a response was measured again at it.
    """

    subjects: pd.Index
    owner: np.ndarray  # (events,) position of each event's subject
    points: np.ndarray  # (events,) or (events, 2)
    responses: np.ndarray  # (events,), or (events, responses) for a list; after any transform, and NaN where missing
    scheduled: np.ndarray  # (events,) true where a visit was fixed by design
    domain: Domain
    covariates: pd.DataFrame  # a row per subject
    windows: np.ndarray | None = None  # (subjects, 2), or a geometry each; None when all are watched everywhere
    labels: Labels = field(default_factory=Labels)
    domain_inferred: bool = False
    open_ends: tuple[bool, bool] = (True, True)  # whether the windows' starts, and ends, were left to the domain
    notes: tuple[str, ...] = ()  # what was assumed in reading
    true_scores: pd.DataFrame | None = None  # for simulated data
    repeated: np.ndarray | None = None  # (events,) true where a row only adds measurements to the visit above it
    terminal: pd.Series | None = None  # a category for each subject: why its follow-up ended, or NaN if censored
    censoring: np.ndarray | None = None  # like `responses`: -1 where the value is below that limit, 1 where above
    varying: pd.DataFrame | None = None  # a row per event: the covariates that were recorded at it
    source_rows: np.ndarray | None = None  # where each event, or each of its responses, stood in the user's table

    @classmethod
    def from_frame(cls, frame: Any, **options: Any) -> "Events":
        """From a pandas, polars or Arrow table with a row per event. The options are those of `read_events`."""
        from jointpp.reading.assemble import assemble  # the one place where the container knows of its reader

        return cls(**assemble(frame, **options))

    def __len__(self) -> int:
        return len(self.subjects)

    def __repr__(self) -> str:
        return f"Events({len(self):,} subjects, {len(self.points):,} events, on {self.domain})"

    def __eq__(self, other: object) -> bool:
        """The same subjects, events, windows, covariates and domain, whatever the columns were called."""
        return (
            isinstance(other, Events)
            and as_texts(self.subjects).equals(as_texts(other.subjects))
            and self.domain == other.domain
            and self.coding == other.coding
            and self._endings() == other._endings()
            and self._varying_coding() == other._varying_coding()
            and all(np.array_equal(a, b, equal_nan=True) for a, b in zip(self._arrays(), other._arrays(), strict=True))
        )

    @property
    def coding(self) -> tuple[Covariate, ...]:
        """The covariates with their levels, as `Intensity` and `Response` take them."""
        return coding_of(self.covariates)

    @property
    def causes(self) -> list[str]:
        """The terminal events that occur."""
        return [] if self.terminal is None else self.terminal.cat.remove_unused_categories().cat.categories.tolist()

    @property
    def visits(self) -> np.ndarray:
        """Which rows begin a visit."""
        return np.ones(len(self.owner), dtype=bool) if self.repeated is None else ~self.repeated

    @property
    def random(self) -> np.ndarray:
        """Which rows are points of the point process: one for each visit that was not scheduled."""
        return self.visits & ~self.scheduled

    @property
    def measurements(self) -> np.ndarray:
        """`responses` with a column for each response, even if there is only one."""
        return self.responses.reshape(len(self.owner), len(self.labels.responses))

    @property
    def counts(self) -> dict[str, int]:
        visits = self.visits
        counts = {
            "subjects": len(self),
            "events": int(visits.sum()),
            "subjects_without_events": int((np.bincount(self.owner, minlength=len(self)) == 0).sum()),
            "scheduled_visits": int(self.scheduled[visits].sum()),
            "missing_responses": int(np.isnan(self.responses)[visits].sum()),
        }
        if not visits.all():
            counts["repeated_measurements"] = int((~np.isnan(self.responses[~visits])).sum())
        if self.censoring is not None:
            counts["censored_responses"] = int(np.count_nonzero(self.censoring))
        if self.terminal is not None:
            counts["terminal_events"] = int(self.terminal.count())
        return counts

    def design(self, coding: Sequence[Covariate]) -> np.ndarray:
        """The covariates as numbers: (subjects, columns)."""
        return encode(self.covariates, coding)

    def states(self, coding: Sequence[Covariate]) -> np.ndarray:
        """At each event, these varying covariates as numbers: the last recorded up to and at it, or NaN."""
        columns = [np.empty((len(self.owner), 0))]
        for covariate in coding:
            if self.varying is None or covariate.name not in self.varying:
                raise InputError(f"The model has the varying covariate {covariate.name!r}. Read these events with it.")
            recorded = self.varying[covariate.name].notna().to_numpy()
            table = self.varying[[covariate.name]][recorded].set_axis(self.subjects[self.owner[recorded]])
            values = np.full((len(self.owner), len(covariate.columns)), np.nan)
            values[recorded] = encode(table, [covariate]) if recorded.any() else np.nan
            columns.append(pd.DataFrame(values).groupby(self.owner).ffill().to_numpy())
        return np.hstack(columns)

    def spans(self) -> np.ndarray:
        """Each subject's window, the domain by default: (subjects, 2)."""
        if not isinstance(self.domain, Interval):
            raise InputError("Spans and histories need points in time; these events are spatial.")
        return np.tile(self.domain.bounds, (len(self), 1)) if self.windows is None else self.windows

    def exposures(self) -> np.ndarray:
        """The length or the area of each subject's window."""
        if isinstance(self.domain, Interval):
            return np.diff(self.spans())[:, 0]
        return (
            np.full(len(self), self.domain.measure)
            if self.windows is None
            else shapely.area(in_plane(self.domain, self.windows))
        )

    def to_frame(self) -> pd.DataFrame:
        """A row per event, with points and responses as the model sees them."""
        points = self.points.reshape(len(self.owner), self.domain.dimension).T
        sides = () if self.censoring is None else self.censoring.reshape(self.measurements.shape).T
        return pd.DataFrame(
            {
                self.labels.subject: self.subjects[self.owner],
                **dict(zip(self.labels.point, points, strict=True)),
                **dict(zip(self.labels.response_axes, self.measurements.T, strict=True)),
                **{
                    f"{name} censored": own
                    for name, own in zip(self.labels.responses, sides, strict=False)
                    if own.any()
                },
                **({} if self.varying is None else {name: own.array for name, own in self.varying.items()}),
                **({"scheduled": self.scheduled} if self.scheduled.any() else {}),
                **({} if self.visits.all() else {"repeated": self.repeated}),
            }
        )

    def select(self, subjects: Any) -> "Events":
        """Only the subjects with these ids."""
        wanted, ids = as_texts(pd.Index(np.atleast_1d(subjects))), as_texts(self.subjects)
        printed = self.subjects.astype("str")  # the id 1.0 answers to "1.0" as well as to 1
        if len(unknown := wanted[~wanted.isin(ids) & ~wanted.isin(printed)].unique()):
            raise InputError(f"There are no subjects {some(unknown)} in these events.")
        if not len(wanted):
            raise InputError("select needs at least one subject's id.")
        kept = ids.isin(wanted) | printed.isin(wanted)
        rest = self.with_rows(kept[self.owner])
        return replace(
            rest,
            subjects=self.subjects[kept],
            owner=(np.cumsum(kept) - 1)[rest.owner],
            covariates=self.covariates[kept].apply(_drop_unused_levels),
            varying=None if rest.varying is None else rest.varying.apply(_drop_unused_levels),
            windows=None if self.windows is None else self.windows[kept],
            terminal=None if self.terminal is None else self.terminal[kept],
            true_scores=None if self.true_scores is None else self.true_scores[kept],
        )

    def only(self, response: str) -> "Events":
        """The same visits, with one of their responses."""
        check_choice("response", response, self.labels.responses)
        at = self.labels.responses.index(response)
        labels = replace(self.labels, response=response, transform=self.labels.transforms[at])
        tables = {name: getattr(self, name) for name in ("censoring", "source_rows")}
        own = {name: table[:, at] for name, table in tables.items() if table is not None and table.ndim == 2}
        return replace(self, responses=self.measurements[:, at], labels=labels, **own)

    def until(self, time: Any) -> "Events":
        """What was known at `time`: later events are cut, and so is the exposure."""
        start, end = self.spans().T
        cut = self.labels.times(time, "history_until")
        if cut.ndim or np.isnan(cut):
            raise InputError(f"history_until must be one number or date; got {time!r}.")
        windows = np.stack([start, np.clip(cut, start, end)], axis=1)
        terminal = None if self.terminal is None else self.terminal.where(end <= cut)
        known = self.with_rows(self.points <= cut)
        return replace(known, windows=windows, open_ends=(self.open_ends[0], False), terminal=terminal)

    def on(self, domain: Domain) -> "Events":
        """These events on a model's domain. A stated interval inside it becomes every subject's window."""
        if self.domain == domain:
            return self
        same_kind, placed = (
            self.domain.dimension == domain.dimension,
            isinstance(domain, Region) and self.windows is not None,
        )
        if isinstance(self.domain, Region) and isinstance(domain, Region) and self.domain.crs not in (None, domain.crs):
            raise InputError(
                f"The events have crs={self.domain.crs!r}, but the model has {domain.crs!r}. Read them as for the fit, "
                "and make a basis from events.domain."
            )
        if not same_kind or not (self.domain_inferred or isinstance(domain, Interval) or placed):
            raise InputError(f"The events' domain is {self.domain}, but the model's is {domain}. Use the same one.")
        check_inside(self.points, domain, self.labels, lambda bad: f"subjects {some(self.subjects[self.owner[bad]])}")
        if isinstance(domain, Region):
            plots = None if self.windows is None else check_plots(self.windows, domain, self.subjects)
            return replace(self, domain=domain, windows=plots, domain_inferred=False)
        windows = self.windows if self.domain_inferred else self.spans()
        if windows is not None:
            # An edge that was only taken from the data's range is no statement about when watching began or ended.
            windows = np.where(self.domain_inferred & np.array(self.open_ends), domain.bounds, windows)
            check_windows(windows, domain, self.subjects)
        return replace(self, domain=domain, windows=windows, domain_inferred=False)

    def with_rows(self, kept: np.ndarray) -> "Events":
        """The same subjects and windows, with only these of their events."""
        names = "owner", "points", "responses", "scheduled", "repeated", "censoring", "source_rows"
        arrays = {name: array[kept] for name in names if (array := getattr(self, name)) is not None}
        varying = None if self.varying is None else self.varying[kept].reset_index(drop=True)
        return replace(self, **arrays, varying=varying)

    def _varying_coding(self) -> tuple[Covariate, ...]:
        return () if self.varying is None else coding_of(self.varying)

    def _endings(self) -> list[str] | None:
        return None if self.terminal is None else self.terminal.astype("str").fillna("").tolist()

    def _arrays(self) -> list[np.ndarray]:
        windows = np.empty(0) if self.windows is None else self.windows
        windows = shapely.get_coordinates(shapely.normalize(windows)) if windows.dtype == object else windows
        sides = np.zeros(self.responses.shape) if self.censoring is None else self.censoring
        covariates = self.design(self.coding), self.states(self._varying_coding())
        return [self.owner, self.points, self.responses, sides, self.scheduled, self.visits, windows, *covariates]


def check_events(events: Any) -> None:
    if not isinstance(events, Events):
        raise InputError(f"Expected Events, from read_events or Events.from_frame; got {type(events).__name__}.")


def _drop_unused_levels(column: pd.Series) -> pd.Series:
    return column.cat.remove_unused_categories() if isinstance(column.dtype, pd.CategoricalDtype) else column
