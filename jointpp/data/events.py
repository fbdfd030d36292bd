"""The container for ragged data: any number of events for each subject."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from jointpp.data.at_risk import AtRisk, Watched
from jointpp.data.cells import FLAGS, as_texts
from jointpp.data.checks import check_inside, check_plots, check_windows
from jointpp.data.covariates import Covariate, coding_of, column_names, encode
from jointpp.data.domain import Domain, Interval, Region
from jointpp.data.domain.windows import in_plane
from jointpp.data.keywords import REQUIRED, suggests_options
from jointpp.data.labels import Labels, as_instants
from jointpp.data.maps import Map
from jointpp.errors import InputError, check_choice, counted, some

NO_EVENT = "no terminal event"  # the outcome of those who were censored


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """The points of many subjects, in time or in the plane, and the responses measured at them.

    Make one with `read_events` or `Events.from_frame`. Subjects are sorted by id, and events by subject and point, so
    the order of a table's rows does not matter. A visit has one row, and one more for each time that a response was
    measured again at it. The length of an `Events` is its number of subjects.

    Attributes
    ----------
    subjects : pandas.Index
        The subjects' ids.
    owner : ndarray of shape (events,)
        The position of each event's subject in `subjects`.
    points : ndarray of shape (events,) or (events, 2)
        When or where each event happened.
    responses : ndarray of shape (events,) or (events, responses)
        The measurements after any transform, with NaN where one is missing. There are two axes if the responses were
        given as a list or by `variable`, and no columns if ``response=None``.
    scheduled : ndarray of shape (events,)
        True where a visit was fixed by design.
    domain : Interval or Region
        Where the subjects could be watched.
    covariates : pandas.DataFrame
        A row for each subject.
    windows : ndarray or None
        Each subject's start and end, or its geometry. It is None if all were watched over the whole domain.
    labels : Labels
        The names and scales of the columns that were read.
    domain_inferred : bool
        Whether the domain was taken from the data.
    open_ends : tuple of bool
        Whether the windows' starts, and their ends, were left to the domain.
    notes : tuple of str
        What was assumed or left out in reading and, with `terminal`, how many subjects had each outcome.
    true_scores : pandas.DataFrame or None
        The scores that simulated data were drawn with.
    repeated : ndarray of shape (events,) or None
        True where a row only adds measurements to the visit above it.
    terminal : pandas.Series or None
        Why each subject's follow-up ended, as a category, or NaN if it was censored.
    censoring : ndarray or None
        Shaped like `responses`: -1 where the value lies below that limit, 1 where above, and 0 where it was measured.
    varying : pandas.DataFrame or None
        The varying covariates that were recorded at each event.
    source_rows : ndarray or None
        Where each event, or each of its responses, stood in the table that was read.
    initial : pandas.DataFrame or None
        By subject, the varying covariates that were already in force when its window began.
    maps : dict
        The covariates of the point, by name.
    measured_maps : pandas.DataFrame or None
        The values of those covariates that were measured at each event, which the responses use.
    clusters : pandas.Series or None
        Each subject's cluster, as a category.
    sampling_weights : pandas.Series or None
        Each subject's weight, as it was read.
    gaps : pandas.DataFrame or None
        The `start` and `end` of each stretch within a window in which the subject was not at risk, by subject.
    changes : pandas.DataFrame or None
        The new values of the varying covariates that start-stop rows gave, by subject and time.
    last_seen : pandas.Series or None
        For a subject whose terminal event lies somewhere before the end of its window, when it was last free of it.
        It is NaN for all others.
    trials : ndarray or None
        Shaped like `responses`: how many trials each count of successes is out of, and NaN for other responses.
    origins : pandas.Series or None
        The date that is each subject's time 0, if they do not share one. With a time zone, it is in UTC.

    Examples
    --------
    >>> import jointpp as jp
    >>> events = jp.datasets.paper_design(20)
    >>> len(events), events.to_frame().columns.tolist()
    (20, ['subject', 'point', 'response'])
    """

    subjects: pd.Index
    owner: np.ndarray
    points: np.ndarray
    responses: np.ndarray
    scheduled: np.ndarray
    domain: Domain
    covariates: pd.DataFrame
    windows: np.ndarray | None = None
    labels: Labels = field(default_factory=Labels)
    domain_inferred: bool = False
    open_ends: tuple[bool, bool] = (True, True)
    notes: tuple[str, ...] = ()
    true_scores: pd.DataFrame | None = None
    repeated: np.ndarray | None = None
    terminal: pd.Series | None = None
    censoring: np.ndarray | None = None
    varying: pd.DataFrame | None = None
    source_rows: np.ndarray | None = None
    initial: pd.DataFrame | None = None
    maps: Mapping[str, Map] = field(default_factory=dict)
    measured_maps: pd.DataFrame | None = None
    clusters: pd.Series | None = None
    sampling_weights: pd.Series | None = None
    gaps: pd.DataFrame | None = None
    changes: pd.DataFrame | None = None
    last_seen: pd.Series | None = None
    trials: np.ndarray | None = None
    origins: pd.Series | None = None

    @classmethod
    @suggests_options
    def from_frame(
        cls,
        frame: Any,
        *,
        subject: Any = REQUIRED,
        point: Any = REQUIRED,
        response: Any = REQUIRED,
        variable: Any = None,
        trials: Any = None,
        where: Any = None,
        domain: Any = None,
        outside: Any = "refuse",
        subjects: Any = None,
        subjects_id: Any = None,
        subjects_where: Any = None,
        start: Any = None,
        end: Any = None,
        window: Any = None,
        crs: Any = None,
        terminal: Any = None,
        causes: Any = None,
        censored: Any = None,
        last_seen: Any = None,
        covariates: Any = None,
        incomplete: Any = "refuse",
        varying: Any = None,
        maps: Any = None,
        categorical: Any = None,
        scheduled: Any = None,
        cluster: Any = None,
        sampling_weights: Any = None,
        transform: Any = None,
        untransformable: Any = "refuse",
        time_unit: Any = None,
        origin: Any = None,
        words: Any = None,
        decimal: Any = None,
        dayfirst: Any = None,
        encoding: Any = None,
        sheet: Any = None,
    ) -> "Events":
        """Read a table in memory that has a row for each event, or for each result.

        Parameters
        ----------
        frame : pandas, polars or Arrow table
            The events. For a GeoDataFrame, `point` is its geometry by default.
        subject : str or None
            The column of ids, or None if all the rows are one survey.
        point : str or list of str
            The column of times, or the two columns of coordinates.
        response : str, list of str or None
            The column or columns of measurements, or None if nothing was measured.
        variable, trials, where, domain, outside : optional
            Which rows are read, and where the subjects were watched. `read_events` describes these and all below.
        subjects, subjects_id, subjects_where, start, end, window, crs : optional
            Who the subjects are, and the window of each.
        terminal, causes, censored, last_seen : optional
            Why each window ended, and how well the time of that event is known.
        covariates, incomplete, varying, maps, categorical, scheduled : optional
            What else is known of the subjects, of their visits and of the points.
        cluster, sampling_weights : optional
            How the subjects were sampled.
        transform, untransformable, time_unit, origin, words : optional
            The scales of the responses and of time, and what the subjects and the events are called.
        decimal, dayfirst, encoding, sheet : optional
            How ambiguous text is to be read.

        Returns
        -------
        Events
            The checked data. Whatever had to be assumed or left out draws a warning, and is kept in its `notes`.

        Examples
        --------
        >>> import pandas as pd
        >>> import jointpp as jp
        >>> visits = pd.DataFrame({"id": [1, 1, 2], "day": [0, 52, 30], "crp": [4.1, 9.0, 2.5]})
        >>> people = pd.DataFrame({"id": [1, 2, 3], "last": [90, 365, 200], "status": [2, 1, 1]})
        >>> jp.Events.from_frame(
        ...     visits, subject="id", point="day", response="crp", domain=(0, 365),
        ...     subjects=people, end="last", terminal="status", causes={2: "death"},
        ... )
        Events(3 subjects, 3 events, on [0, 365]; 1 with death, 2 with no terminal event)
        """
        arguments = dict(locals())
        from jointpp.reading.assemble import assemble  # the one place where the container knows of its reader

        return cls(**assemble(frame, arguments))

    def __len__(self) -> int:
        return len(self.subjects)

    def __repr__(self) -> str:
        outcomes = "" if self.terminal is None else f"; {describe_outcomes(self.terminal, self.labels.terminal)}"
        return f"Events({counted(len(self), 'subject')}, {len(self.points):,} events, on {self.domain}{outcomes})"

    def __eq__(self, other: object) -> bool:
        """Compare the subjects, events, windows, covariates and domain, whatever the columns were called."""
        return (
            isinstance(other, Events)
            and as_texts(self.subjects).equals(as_texts(other.subjects))
            and self.domain == other.domain
            and self.coding == other.coding
            and (self.gaps is None) == (other.gaps is None)
            and list(self.maps) == list(other.maps)
            and all(layer.same_as(other.maps[name]) for name, layer in self.maps.items())
            and _as_words(self.terminal) == _as_words(other.terminal)
            and _as_words(self.clusters) == _as_words(other.clusters)
            and self._varying_coding() == other._varying_coding()
            and all(np.array_equal(a, b, equal_nan=True) for a, b in zip(self._arrays(), other._arrays(), strict=True))
        )

    @property
    def coding(self) -> tuple[Covariate, ...]:
        """The covariates with their levels, as `Intensity` and `Response` take them."""
        return coding_of(self.covariates)

    @property
    def causes(self) -> list[str]:
        """The names of the terminal events that occur."""
        return [] if self.terminal is None else self.terminal.cat.remove_unused_categories().cat.categories.tolist()

    @property
    def outcomes(self) -> dict[str, int]:
        """How many subjects had each cause, and how many had "no terminal event". It is empty without `terminal`."""
        return {} if self.terminal is None else _count_outcomes(self.terminal)

    @property
    def visits(self) -> np.ndarray:
        """A mask of the rows that begin a visit."""
        return np.ones(len(self.owner), dtype=bool) if self.repeated is None else ~self.repeated

    @property
    def random(self) -> np.ndarray:
        """A mask of the rows that are points of the point process: one for each visit that was not scheduled."""
        return self.visits & ~self.scheduled

    @property
    def measurements(self) -> np.ndarray:
        """The responses with a column for each, even if there is only one: shape (events, responses)."""
        return self.responses.reshape(len(self.owner), len(self.labels.responses))

    @property
    def readings(self) -> np.ndarray:
        """The `measurements`, with successes as shares of their trials, so that they compare with fitted means."""
        if self.trials is None:
            return self.measurements
        return self.measurements / np.nan_to_num(self.trials, nan=1).reshape(self.measurements.shape)

    @property
    def at_risk(self) -> AtRisk:
        """The periods in which each subject was at risk: its window in time, less its gaps."""
        if self.gaps is None:
            return AtRisk.of(self.spans())
        return AtRisk.with_gaps(self.spans(), self.subjects.get_indexer(self.gaps.index), self.gaps.to_numpy())

    @property
    def watched(self) -> Watched:
        """What a rate is integrated over: the `windows`, or where those have gaps the periods `at_risk`."""
        return self.windows if self.gaps is None else self.at_risk

    @property
    def event_free_until(self) -> np.ndarray:
        """Until when each subject is known to have had no terminal event: `last_seen`, or else its window's end."""
        exit = self.spans()[:, 1]
        if self.last_seen is None or self.terminal is None:
            return exit
        return np.where(self.last_seen.notna() & self.terminal.notna(), self.last_seen, exit)

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of subjects and events, and of the kinds of each that need a remark."""
        visits = self.visits
        counts = {
            "subjects": len(self),
            "events": int(visits.sum()),
            "subjects_without_events": int((np.bincount(self.owner, minlength=len(self)) == 0).sum()),
            "scheduled_visits": int(self.scheduled[visits].sum()),
        }
        if self.labels.responses:
            counts["missing_responses"] = int(np.isnan(self.responses)[visits].sum())
        if not visits.all():
            counts["repeated_measurements"] = int((~np.isnan(self.responses[~visits])).sum())
        if self.censoring is not None:
            counts["censored_responses"] = int(np.count_nonzero(self.censoring))
        if self.gaps is not None:
            counts["gaps_in_time_at_risk"] = len(self.gaps)
        if self.terminal is not None:
            counts["terminal_events"] = int(self.terminal.count())
        if self.last_seen is not None:
            counts["interval_censored"] = int(self.last_seen.count())
        return counts

    def design(self, coding: Sequence[Covariate]) -> np.ndarray:
        """Return the covariates as numbers.

        Parameters
        ----------
        coding : sequence of Covariate
            The covariates that are wanted, with their levels, such as `events.coding`.

        Returns
        -------
        ndarray of shape (subjects, columns)
            A column for each numeric covariate, and an indicator for each level but the reference.
        """
        return encode(self.covariates, coding)

    def states(self, coding: Sequence[Covariate]) -> np.ndarray:
        """Return the varying covariates at each event, as numbers.

        In time, each is the last value recorded up to and at the event. In the plane, it is the event's own.

        Parameters
        ----------
        coding : sequence of Covariate
            The covariates that are wanted, with their levels.

        Returns
        -------
        ndarray of shape (events, columns)
            The coded values, with NaN where there is none.
        """
        for covariate in coding:
            if self.varying is None or covariate.name not in self.varying:
                raise InputError(f"The model has the varying covariate {covariate.name!r}. Read these events with it.")
        if self.varying is None or not coding:
            return np.empty((len(self.owner), 0))
        values = _encode_recorded(self.varying.set_axis(self.subjects[self.owner]), coding)
        if isinstance(self.domain, Region):
            return values
        return pd.DataFrame(values).groupby(self.owner).ffill().to_numpy(copy=True)

    def initial_states(self, coding: Sequence[Covariate]) -> np.ndarray:
        """Return the varying covariates that were in force when each subject's window began, as numbers.

        Parameters
        ----------
        coding : sequence of Covariate
            The covariates that are wanted, with their levels.

        Returns
        -------
        ndarray of shape (subjects, columns)
            The coded values, with NaN where none was recorded before the window.
        """
        known = pd.DataFrame() if self.initial is None else self.initial
        return _encode_recorded(known.reindex(self.subjects, columns=[covariate.name for covariate in coding]), coding)

    def changed_states(self, coding: Sequence[Covariate]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `changes` of some varying covariates, as numbers.

        Parameters
        ----------
        coding : sequence of Covariate
            The covariates that are wanted, with their levels.

        Returns
        -------
        owner, times : ndarray of shape (changes,)
            The position of each change's subject, and when it came.
        values : ndarray of shape (changes, columns)
            The coded values, with NaN for a covariate that stayed as it was.
        """
        if self.changes is None or not coding:
            return np.empty(0, dtype=int), np.empty(0), np.empty((0, len(column_names(coding))))
        wanted = self.changes.reindex(columns=[covariate.name for covariate in coding]).dropna(how="all")
        ids, times = wanted.index.get_level_values(0), wanted.index.get_level_values(1).to_numpy()
        return self.subjects.get_indexer(ids), times, _encode_recorded(wanted.set_axis(ids), coding)

    def measured_map_values(self, coding: Sequence[Covariate]) -> np.ndarray:
        """Return the values of maps that were measured at each event, as numbers.

        Parameters
        ----------
        coding : sequence of Covariate
            The maps' covariates, with their levels.

        Returns
        -------
        ndarray of shape (events, columns)
            The coded values, with NaN where none was measured.
        """
        known = pd.DataFrame(index=range(len(self.owner))) if self.measured_maps is None else self.measured_maps
        wanted = known.reindex(columns=[covariate.name for covariate in coding])
        return _encode_recorded(wanted.set_axis(self.subjects[self.owner]) if coding else wanted, coding)

    def spans(self) -> np.ndarray:
        """Return each subject's window in time, which is the domain unless it has its own.

        Returns
        -------
        ndarray of shape (subjects, 2)
            The starts and the ends.
        """
        if not isinstance(self.domain, Interval):
            raise InputError("Spans and histories need points in time; these events are spatial.")
        return np.tile(self.domain.bounds, (len(self), 1)) if self.windows is None else self.windows

    def exposures(self) -> np.ndarray:
        """Return how much of the domain each subject was watched over.

        Returns
        -------
        ndarray of shape (subjects,)
            The length of each window less its gaps, or its area.
        """
        if isinstance(self.domain, Interval):
            return self.at_risk.lengths
        if self.windows is None:
            return np.full(len(self), self.domain.measure)
        return shapely.area(in_plane(self.domain, self.windows))

    def to_frame(self) -> pd.DataFrame:
        """Return the events as a table, with points and responses on the scales that are modelled.

        Returns
        -------
        pandas.DataFrame
            A row for each event. Columns for trials, limits, varying covariates, scheduled visits and repeated
            measurements are there only if the events have any.
        """
        labels = self.labels
        columns: dict[str, Any] = {labels.subject: self.subjects[self.owner]}
        columns.update(zip(labels.point, self.points.reshape(len(self.owner), self.domain.dimension).T, strict=True))
        columns.update(zip(labels.response_axes, self.measurements.T, strict=True))
        if self.trials is not None:
            trials, names = self.trials.reshape(self.measurements.shape).T, dict(labels.trials)
            for response, column in zip(labels.responses, trials, strict=True):
                if not np.isnan(column).all():
                    name = names.get(response, f"{response} trials")
                    is_shared = name not in columns or np.array_equal(columns[name], column, equal_nan=True)
                    columns[name if is_shared else f"{response} trials"] = column
        if self.censoring is not None:
            sides = zip(labels.responses, self.censoring.reshape(self.measurements.shape).T, strict=True)
            columns.update((f"{name} censored", side) for name, side in sides if side.any())
        for table in (table for table in (self.varying, self.measured_maps) if table is not None):
            columns.update((name, column.array) for name, column in table.items())
        if self.scheduled.any():
            columns["scheduled"] = self.scheduled
        if not self.visits.all():
            columns["repeated"] = self.repeated
        return pd.DataFrame(columns)

    def select(self, subjects: Any) -> "Events":
        """Return some of the subjects, with their events.

        Parameters
        ----------
        subjects : id or list of ids
            The ids to keep, as numbers or as text. An unknown id is an error.

        Returns
        -------
        Events
            Those subjects, in their usual order.

        Examples
        --------
        >>> import jointpp as jp
        >>> jp.datasets.paper_design(20).select([3, 1]).subjects.tolist()
        [1, 3]
        """
        kept = self._among(pd.Index(np.atleast_1d(subjects)))
        rest, changes = self.with_rows(kept[self.owner]), _rows_of(self.changes, self.subjects[kept])
        return replace(
            rest,
            subjects=self.subjects[kept],
            owner=(np.cumsum(kept) - 1)[rest.owner],
            covariates=self.covariates[kept].apply(_drop_unused_levels),
            varying=None if rest.varying is None else _with_used_levels(rest.varying, changes),
            gaps=_rows_of(self.gaps, self.subjects[kept]),
            changes=changes,
            last_seen=None if self.last_seen is None else self.last_seen[kept],
            initial=None if self.initial is None else self.initial[kept],
            windows=None if self.windows is None else self.windows[kept],
            terminal=None if self.terminal is None else self.terminal[kept],
            true_scores=None if self.true_scores is None else self.true_scores[kept],
            clusters=None if self.clusters is None else _drop_unused_levels(self.clusters[kept]),
            sampling_weights=None if self.sampling_weights is None else self.sampling_weights[kept],
            origins=None if self.origins is None else self.origins[kept],
        )

    def _among(self, wanted: pd.Index) -> np.ndarray:
        """Return which subjects have one of these ids, which are matched as text unless they are of the ids' type."""
        if not len(wanted):
            raise InputError("select needs at least one subject's id.")
        if wanted.dtype == self.subjects.dtype and wanted.dtype.kind in "if" and wanted.isin(self.subjects).all():
            return self.subjects.isin(wanted)
        wanted, ids = as_texts(wanted), as_texts(self.subjects)
        printed = self.subjects.astype("str")  # the id 1.0 answers to "1.0" as well as to 1
        if len(unknown := wanted[~wanted.isin(ids) & ~wanted.isin(printed)].unique()):
            raise InputError(f"There are no subjects {some(unknown)} in these events.")
        return ids.isin(wanted) | printed.isin(wanted)

    def only(self, response: str) -> "Events":
        """Return the same visits with one of their responses.

        Parameters
        ----------
        response : str
            The name of the response to keep.

        Returns
        -------
        Events
            The events as if that response alone had been read, so `responses` has one axis.
        """
        if not self.labels.responses:
            raise InputError(f"These events were read with response=None, so they have no response {response!r}.")
        check_choice("response", response, self.labels.responses)
        at = self.labels.responses.index(response)
        labels = replace(self.labels, response=response, transform=self.labels.transforms[at])
        tables = {name: getattr(self, name) for name in ("censoring", "source_rows", "trials")}
        narrowed = {name: table[:, at] for name, table in tables.items() if table is not None and table.ndim == 2}
        if "trials" in narrowed and np.isnan(narrowed["trials"]).all():
            narrowed["trials"] = None
        return replace(self, responses=self.measurements[:, at], labels=labels, **narrowed)

    def until(self, time: Any) -> "Events":
        """Return what was known at a time.

        Parameters
        ----------
        time : number, duration or date
            The end of the history. If each subject has its own origin, a date is another time for each.

        Returns
        -------
        Events
            The events up to and at that time. The windows end there, and later terminal events are forgotten.

        Examples
        --------
        >>> import jointpp as jp
        >>> jp.datasets.paper_design(20).until(0.25).windows[0].tolist()
        [0.0, 0.25]
        """
        start, end = self.spans().T
        cut = self.clock_times(time, "history_until")
        terminal = None if self.terminal is None else self.terminal.where(end <= cut)
        last_seen = None if self.last_seen is None else self.last_seen.where(end <= cut)
        known = self.with_rows(self.points <= cut[self.owner]).with_ends(np.clip(cut, start, end))
        return replace(known, open_ends=(self.open_ends[0], False), terminal=terminal, last_seen=last_seen)

    def clock_times(self, time: Any, name: str = "time") -> np.ndarray:
        """Return what each subject's clock shows at one time.

        Parameters
        ----------
        time : number, duration or date
            The time. Only a date can differ between the subjects, if each has its own origin.
        name : str, optional
            What errors call the argument.

        Returns
        -------
        ndarray of shape (subjects,)
        """
        if np.ndim(time) or pd.isna(time):
            raise InputError(f"{name} must be one number or date; got {time!r}.")
        if self.origins is not None and (instant := as_instants(time, name, self.labels.zone)).dtype.kind == "M":
            return self.labels.elapsed(instant - self.origins.to_numpy())
        return np.full(len(self), self.labels.times(time, name))

    def with_ends(self, ends: np.ndarray) -> "Events":
        """Return the same subjects and events with other ends to their windows.

        Parameters
        ----------
        ends : ndarray of shape (subjects,)
            The new ends, which no event may come after.

        Returns
        -------
        Events
            The events without the gaps and the changes of covariates that come after those ends.
        """
        windows, gaps, changes = np.column_stack([self.spans()[:, 0], ends]), self.gaps, self.changes
        if gaps is not None:
            gaps = gap_table(self.at_risk.between(*windows.T), self.subjects)
        if changes is not None:
            owner = self.subjects.get_indexer(changes.index.get_level_values(0))
            changes = changes[changes.index.get_level_values(1) <= ends[owner]]
        return replace(self, windows=windows, gaps=gaps, changes=changes)

    def on(self, domain: Domain) -> "Events":
        """Return these events on a model's domain.

        Parameters
        ----------
        domain : Interval or Region
            The model's domain, which must hold every event and window.

        Returns
        -------
        Events
            The same events. If they were read with a narrower interval, that is now every subject's window.
        """
        if self.domain == domain:
            return self
        same_kind = self.domain.dimension == domain.dimension
        placed = isinstance(domain, Region) and self.windows is not None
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
        """Return the same subjects and windows with only some of their events.

        Parameters
        ----------
        kept : ndarray of shape (events,)
            True for the events to keep.

        Returns
        -------
        Events
            The subjects with those events. A subject that is left with none stays.
        """
        names = "owner", "points", "responses", "scheduled", "repeated", "censoring", "source_rows", "trials"
        arrays = {name: array[kept] for name in names if (array := getattr(self, name)) is not None}
        tables = {name: table for name in ("varying", "measured_maps") if (table := getattr(self, name)) is not None}
        return replace(self, **arrays, **{name: table[kept].reset_index(drop=True) for name, table in tables.items()})

    def _varying_coding(self) -> tuple[Covariate, ...]:
        """Return the varying covariates with their levels, among them any that was only in force at the start."""
        if self.varying is None:
            return ()
        at_start = {} if self.initial is None else dict(coding_of(self.initial))
        return tuple(
            Covariate(name, None if levels is None else tuple(dict.fromkeys((*levels, *(at_start.get(name) or ())))))
            for name, levels in coding_of(self.varying)
        )

    def _arrays(self) -> list[np.ndarray]:
        """Return the numbers by which two sets of events are compared."""
        windows = np.empty(0) if self.windows is None else self.windows
        windows = shapely.get_coordinates(shapely.normalize(windows)) if windows.dtype == object else windows
        sides = np.zeros(self.responses.shape) if self.censoring is None else self.censoring
        varying = self._varying_coding()
        covariates = self.design(self.coding), self.states(varying), self.initial_states(varying)
        between_visits = *self.changed_states(varying), *(() if self.gaps is None else self.at_risk.gaps())
        measured = self.measured_map_values([layer.covariate for layer in self.maps.values()])
        trials = np.empty(0) if self.trials is None else self.trials
        by_event = self.owner, self.points, self.responses, trials, sides, self.scheduled, self.visits, measured
        last_seen = np.empty(0) if self.terminal is None else self.event_free_until
        weights = np.empty(0) if self.sampling_weights is None else self.sampling_weights.to_numpy()
        return [*by_event, windows, weights, last_seen, *covariates, *between_visits]


def describe_outcomes(terminal: pd.Series, column: str | None) -> str:
    """Say how many subjects had each outcome. A cause that is only a code goes with the name of its column."""
    phrases = []
    for outcome, count in _count_outcomes(terminal).items():
        is_code = column is not None and (outcome.lstrip("-").replace(".", "").isdigit() or outcome.casefold() in FLAGS)
        phrases.append(f"{count:,} with {column} = {outcome}" if is_code else f"{count:,} with {outcome}")
    return ", ".join(phrases)


def gap_table(at_risk: AtRisk, subjects: pd.Index) -> pd.DataFrame | None:
    """Return the gaps between these periods as `Events.gaps` holds them."""
    owner, limits = at_risk.gaps()
    return pd.DataFrame(limits, subjects[owner], ["start", "end"]) if len(owner) else None


def check_events(events: Any) -> None:
    """Refuse an argument that is not an `Events`."""
    if not isinstance(events, Events):
        raise InputError(f"Expected Events, from read_events or Events.from_frame; got {type(events).__name__}.")


def _as_words(categories: pd.Series | None) -> list[str] | None:
    return None if categories is None else categories.astype("str").fillna("").tolist()


def _count_outcomes(terminal: pd.Series) -> dict[str, int]:
    counts = {str(cause): int(count) for cause, count in terminal.value_counts(sort=False).items() if count}
    return counts | {NO_EVENT: int(terminal.isna().sum())}


def _encode_recorded(table: pd.DataFrame, coding: Sequence[Covariate]) -> np.ndarray:
    """Code covariates as `encode` does, but with NaN in a covariate's columns where it is blank."""
    blocks = [np.empty((len(table), 0))]
    for covariate in coding:
        recorded = table[covariate.name].notna().to_numpy()
        block = np.full((len(table), len(covariate.columns)), np.nan)
        if recorded.any():
            block[recorded] = encode(table.loc[recorded, [covariate.name]], [covariate])
        blocks.append(block)
    return np.hstack(blocks)


def _rows_of(table: pd.DataFrame | None, subjects: pd.Index) -> pd.DataFrame | None:
    """Return the rows of these subjects, of a table whose index begins with the id, or None if they have none."""
    if table is None or not (kept := table.index.get_level_values(0).isin(subjects)).any():
        return None
    return table[kept]


def _with_used_levels(varying: pd.DataFrame, changes: pd.DataFrame | None) -> pd.DataFrame:
    """Drop the levels that no event has, except those of a covariate that changes between events."""
    return varying.apply(
        lambda column: column if changes is not None and column.name in changes else _drop_unused_levels(column)
    )


def _drop_unused_levels(column: pd.Series) -> pd.Series:
    return column.cat.remove_unused_categories() if isinstance(column.dtype, pd.CategoricalDtype) else column
