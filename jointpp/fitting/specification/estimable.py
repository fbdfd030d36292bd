"""Which coefficients the data can determine."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from jointpp.errors import InputError, some
from jointpp.fitting.specification.coding import Coded
from jointpp.fitting.specification.variables import Variables
from jointpp.formula import FormulaTerm, Variable
from jointpp.limits import check_memory
from jointpp.model.families.family import Family
from jointpp.model.parts.observations import Observations
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import Columns, Product, Sites, as_tensor, products
from jointpp.model.terms.design import Design
from jointpp.model.terms.effects import distinct_names
from jointpp.strata import standardised

_SAMPLE = 2000  # rows that are tried first. If they leave nothing open, neither do all the rows.
_POSITIVE = 1e-6  # beyond the tolerance of a linear programme, for columns of order one

Sides = Sequence[tuple[Product, ...]]  # a term's centred columns of the subject, and those of the point


class Estimability(NamedTuple):
    """For each column of one term, how far it varies and whether the data determine its effect."""

    spreads: np.ndarray
    determined: np.ndarray

    @classmethod
    def of(
        cls,
        part: Part,
        coded: Sequence[Coded],
        sides: Sequence[Sides],
        states: Sequence[Columns],
        variables: Variables,
        curves: Sequence[str | None],
        stated: bool,
    ) -> list["Estimability"]:
        """Judge each term of a part, given the `states` that have levels of their own and the effects that are curves.

        A formula that the user `stated` is refused if it has a term that only repeats the others.
        """
        events, data = variables.events, part.observed(variables.events)
        columns = _Unpenalised(part, coded, sides, variables, curves)
        if not columns.names:
            return [cls(np.empty(0), np.empty(0)) for _ in coded]
        sites = Sites(data.points)
        if any(point for _, point in sides):
            design = Design(
                part.basis, [*states, *(product for _, point in sides for product in point)], variables.varying
            )
            sites = part.sites(events, data, design)
        spreads = columns.spreads()
        if stated:
            spreads = spreads * columns.check_distinct(spreads)

        matrix = np.hstack([columns.at(data.owner, sites, spreads), *(state.at(sites).numpy() for state in states)])
        unknown = undetermined(matrix)
        repeats = unknown[columns.first :][: len(spreads)] & columns.of_point
        if (
            unknown[1 : columns.first].any()
            and repeats.any()
            and np.ptp(data.points, axis=0).all()
            and len(matrix) > len(unknown)
        ):
            raise InputError(
                f"The covariate {some(np.array(columns.names)[repeats])} only repeats "
                f"{'time' if events.domain.dimension == 1 else 'the coordinates'} and the other covariates, so its "
                f"effect on the {part.name} cannot be told from the mean curve. Leave one of them out."
            )
        unknown = undetermined(matrix[informing(matrix, part.family, data)])[columns.first :]
        return [cls(spreads[place], ~unknown[place]) for place in columns.places]


class _Unpenalised:
    """The columns of a part that no penalty holds: those of the mean, then those of each term.

    Of a smooth or of an effect curve, that is its straight line.
    """

    def __init__(
        self,
        part: Part,
        coded: Sequence[Coded],
        sides: Sequence[Sides],
        variables: Variables,
        curves: Sequence[str | None],
    ) -> None:
        self.part, self.variables = part, variables
        self.first = 1 + variables.events.domain.dimension * part.mean.smooth
        self.names: list[str] = []
        self.places: list[slice] = []
        self.terms: list[tuple[Sides, int]] = []
        self.curved: list[int] = []
        for entry, of_entry in zip(coded, sides, strict=True):
            names = [] if entry.term.kind == "offset" else distinct_names(entry.effects)
            self.places.append(slice(len(self.names), len(self.names) + len(names)))
            if entry.term in (FormulaTerm((Variable(str(name)),)) for name in curves):
                self.curved += range(self.places[-1].start, self.places[-1].stop)
            self.names += names
            self.terms.append((of_entry, len(names)))
        self.of_point = np.array([bool(point) for (_, point), count in self.terms for _ in range(count)], dtype=bool)

    def at(self, owner: np.ndarray, sites: Sites, spreads: np.ndarray) -> np.ndarray:
        """Return the columns at these sites of these subjects, with the terms' in units of their spreads."""
        check_memory(
            f"{len(self.names):,} effects at {len(owner):,} points", 3.0 * len(self.names) * len(owner), "Use fewer."
        )
        trend = standardised(sites.points.reshape(len(owner), -1))[:, : self.first - 1]
        columns = [np.empty((len(owner), 0))]
        for (subject, point), count in self.terms:
            centred = [
                *(side.at(self.variables.subjects)[owner] for side in subject),
                *(side.at(sites) for side in point),
            ]
            centres = [as_tensor(side.centre)[None] for side in (*subject, *point)]
            plain = products([values + centre for values, centre in zip(centred, centres, strict=True)])
            columns.append((plain - products(centres))[:, :count].numpy())
        return np.hstack([np.ones((len(owner), 1)), trend, np.hstack(columns) / spreads])

    def spreads(self) -> np.ndarray:
        """Return each term's root mean square, over the subjects, the visits or both, as it describes them."""
        found = []
        for (subject, point), count in self.terms:
            squares = []
            for side in (*subject, *point):
                values = self.variables.values(side)
                known = np.all([np.isfinite(self.variables.values(factor)[:, 0]) for factor in side.factors], axis=0)
                squares.append(np.square(values[known if known.any() else slice(None)]).mean(0, keepdims=True))
            found.append(products(list(map(as_tensor, squares)))[0, :count].sqrt().numpy())
        spreads = np.concatenate(found)
        if constant := [name for name, spread in zip(self.names, spreads, strict=True) if not spread > 0]:
            raise InputError(
                f"In the {self.part.name}, {some(constant)} is the same throughout the data. Leave it out."
            )
        return spreads

    def check_distinct(self, spreads: np.ndarray) -> np.ndarray:
        """Refuse columns that repeat others at every visit and for every subject.

        Return the share of each term's spread that is left once the other columns are known.
        """
        visits = self.variables.visits
        matrix = self.at(self.variables.owner, visits, spreads)
        trend = standardised(visits.points.reshape(len(matrix), -1))
        matrix = np.hstack([matrix, *(matrix[:, [self.first + at]] * trend for at in self.curved)])
        if (repeated := undetermined(matrix)).any():
            smooth = "the smooth mean" if repeated[1 : self.first].any() else ""
            curve = "the effect curve" if repeated[self.first + len(spreads) :].any() else ""
            names = [name for name, repeats in zip(self.names, repeated[self.first :], strict=False) if repeats]
            names += [words for words in (smooth, curve) if words] or (["the mean"] if repeated[0] else [])
            raise InputError(
                f"The formula of the {self.part.name} is redundant: in these data, {some(names, 10)} repeat one "
                "another, or never occur. Leave a term out, or merge categories."
            )
        return np.diag(np.linalg.inv(matrix.T @ matrix / len(matrix)))[self.first :][: len(spreads)] ** -0.5


def usual_subjects(coded: Mapping[Part, Sequence[Coded]], variables: Variables) -> np.ndarray:
    """Return the subjects over whom covariates are averaged.

    A category from which some part has no data is left out, or that part's mean would not be known at the average.
    """
    events = variables.events
    usual = np.ones(len(events), dtype=bool)
    for part, terms in coded.items():
        plain = [term for term in terms if term.term.kind == "linear" and not term.point]
        columns = [products([factor.at(variables.subjects) for factor in term.subject]).numpy() for term in plain]
        data, matrix = part.observed(events), np.hstack([usual[:, None] | True, *map(standardised, columns)])
        rows = informing(matrix[data.owner], part.family, data) if columns else slice(None)
        subjects = np.bincount(data.owner[rows], minlength=len(events)) > 0
        if undetermined(matrix[subjects]).any() and (usual & subjects).any():
            usual &= subjects
    return usual


def informing(matrix: np.ndarray, family: Family, data: Observations) -> np.ndarray:
    """Return which of the data, with this design matrix, still inform the effects as those go as far as they can.

    The likelihood of a response at an end of its range, or beyond one, rises as its predictor goes that way. If some
    direction takes such responses their way and no others against theirs, it separates them and has no finite estimate.
    """
    pulls = data.sides.astype(float)
    for end in family.extremes(data.readings):
        pulls[data.readings == end] = 1 if end > data.readings.min() else -1
    is_kept = pulls == 0
    directions = linalg.null_space(matrix[is_kept].T @ matrix[is_kept], rcond=1e-12)
    if directions.size and not is_kept.all():
        gains = (pulls[~is_kept, None] * (matrix[~is_kept] @ directions)).round(9)
        distinct, position = np.unique(gains, axis=0, return_inverse=True)
        is_kept[~is_kept] = ~_separated(distinct)[position]
        return is_kept
    return np.ones(len(pulls), dtype=bool)


def _separated(gains: np.ndarray) -> np.ndarray:
    """Return which rows some direction makes positive, while it makes none negative, by linear programming."""
    found = np.zeros(len(gains), dtype=bool)
    sample = gains[np.random.default_rng(0).permutation(len(gains))[:_SAMPLE]]
    if len(sample) < len(gains) and not undetermined(sample).any() and not _separated(sample).any():
        return found
    while not found.all():
        rest = gains[~found]
        best = optimize.linprog(-rest.sum(0), -rest, np.zeros(len(rest)), bounds=(-1, 1))
        if not best.success or not (is_positive := rest @ best.x > _POSITIVE).any():
            break
        found[~found] = is_positive
    return found


def undetermined(columns: np.ndarray) -> np.ndarray:
    """Return which columns' coefficients the rows of this matrix leave open. The columns must be of order one."""
    return np.linalg.norm(linalg.null_space(columns.T @ columns, rcond=1e-12), axis=1) > 1e-6


def distinct_states(states: Sequence[Columns], sites: Sites) -> list[bool]:
    """Return whether each indicator differs, at these sites, from a constant and from the indicators before it."""
    columns = np.hstack([np.ones((len(sites.points), 1)), *(state.at(sites).numpy() for state in states)])
    products = columns.T @ columns
    ranks = [np.linalg.matrix_rank(products[:end, :end]) for end in range(1, len(products) + 1)]
    return (np.diff(ranks) > 0).tolist()
