"""What was measured at the points."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from jointpp.data.covariates import Covariate
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.errors import InputError, some
from jointpp.model.basis import Basis
from jointpp.model.families.family import TRIALS, Family
from jointpp.model.parts.observations import Observations
from jointpp.model.parts.part import Part, Wording
from jointpp.model.parts.row_data import how_to_read, row_column
from jointpp.model.terms.columns import Sites
from jointpp.model.terms.design import Design, measured_sites
from jointpp.model.terms.term import Names


class Response(Part):
    """Responses drawn from a family around the predictor ν(x) + Σ v ψ(x).

    Calling it at some points gives its mean and its components there.

    Parameters
    ----------
    basis : Basis
        The basis of ν and of the ψ. All the parts of a model share one basis object.
    components : int or {"level", "line"}
        The number of components ψ, or a random intercept, or a random intercept and slope.
    covariates : sequence, optional
        The covariates that have an effect, as in ``events.coding``.
    family : Family, optional
        The distribution of a response given its predictor. The default is `Normal`.
    """

    saved = (*Part.saved, "measured_share")

    def __init__(
        self, basis: Basis, components: int | str, covariates: Sequence[Covariate] = (), family: Family | None = None
    ) -> None:
        super().__init__("response", family, link=None)
        self.names = Names("response", "nu", "v", "psi")
        self.measured_share = 1.0  # of the visits
        self.begin_terms(basis, components, covariates)

    def observations(self, events: Events) -> Observations:
        """Return the values of this response that are not missing."""
        position = self._position(events.labels)

        def of_response(table: np.ndarray) -> np.ndarray:
            return table if table.ndim == 1 else table[:, position]

        values = of_response(events.responses)
        rows = ~np.isnan(values) if np.isnan(values).any() else slice(None)
        sides = np.zeros(len(values), dtype=np.int8) if events.censoring is None else of_response(events.censoring)
        source_rows = None if events.source_rows is None else of_response(events.source_rows)[rows]
        data = Observations(events.owner[rows], events.points[rows], values[rows], sides[rows], rows, source_rows)
        columns = tuple(self._checked_column(events, data, name) for name in self.family.reads)
        trials = row_column(events, TRIALS, position)
        if TRIALS not in self.family.reads and trials is not None and not np.isnan(trials[rows]).all():
            name = events.labels.responses[position]
            python, command = (f"{{{name!r}: Binomial()}}", f".{name}") if events.labels.listed else ("Binomial()", "")
            raise InputError(
                f"{name!r} was read as successes out of trials, which {type(self.family).__name__} does not take. Fit "
                f"with family={python} (family{command}=binomial), or read it without trials."
            )
        return data._replace(columns=columns, out_of=self.family.out_of(columns))

    def _checked_column(self, events: Events, data: Observations, name: str) -> np.ndarray:
        """Return a column that the family reads, at each of these observations."""
        column = row_column(events, name, self._position(events.labels))
        column = np.full(len(data.owner), np.nan) if column is None else column[data.rows]
        if (lacking := np.isnan(column)).any():
            where = "" if lacking.all() else f" It is missing for {data.locate(events, lacking)}."
            raise InputError(f"{how_to_read(self.family, name)}{where}")
        return column

    def columns_like(self, design: Events | None, rows: np.ndarray) -> list[np.ndarray]:
        """Return the columns that the family reads as they are in these rows of a design, or else as they usually are.

        The row -1 stands for none.
        """
        columns = []
        for name, usual in zip_longest(self.family.reads, self.usual_columns, fillvalue=np.nan):
            known = None
            if design is not None and design.labels.responses:
                listed = self.names.label in design.labels.responses
                known = row_column(design, str(name), design.labels.responses.index(self.names.label) if listed else 0)
            column = np.full(len(rows), np.nan) if known is None else np.append(known, np.nan)[rows]
            columns.append(np.where(np.isnan(column), usual, column))
            if np.isnan(columns[-1]).any():
                raise InputError(f"{how_to_read(self.family, str(name))} Simulate with such events as the subjects.")
        return columns

    def sites(self, events: Events, data: Observations, design: Design) -> Sites:
        """Return the sites of these rows of the events. A response sees the covariates of its own visit."""
        return measured_sites(events, data.rows, design.varying, design.maps)

    def wording(self, labels: Labels) -> Wording:
        """Return how to speak of the response, for data with these labels."""
        position = self._position(labels)
        return self._wording_of(labels.responses[position], labels.transforms[position])

    def start(self, events: Events) -> None:
        """Refuse responses that cannot be fitted, and set a constant mean."""
        position = self._position(events.labels)
        if self.family.holds and (transform := events.labels.transforms[position]):
            raise InputError(
                f"{type(self.family).__name__} takes {events.labels.responses[position]!r} as it is, but it was read "
                f"with transform={transform!r}. Drop that."
            )
        super().start(events)
        self.measured_share = float(np.mean(~np.isnan(events.measurements[events.visits, position])))

    def _position(self, labels: Labels) -> int:
        label, names = self.names.label, labels.responses
        if label in names:
            return names.index(label)
        if label is None and len(names) == 1:
            return 0
        wanted = "one response" if label is None else f"the response {label!r}"
        found = some(map(repr, names)) or "none"
        raise InputError(f"The model has {wanted}, but these events have {found}. Read them alike.")
