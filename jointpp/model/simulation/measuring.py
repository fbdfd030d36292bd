"""What a simulated visit records: its responses, and the covariates that vary from visit to visit."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import scipy
from torch import Tensor

from jointpp.data.covariates import column_names
from jointpp.data.events import Events
from jointpp.data.interruptions import Interruptions, Timeline
from jointpp.model.families.censoring import cut_at
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.simulation.paths import Measure
from jointpp.model.terms.columns import Sites
from jointpp.model.terms.design import by_covariate

Recording = Callable[[np.ndarray, np.ndarray], np.ndarray]  # subject, point → the coded varying covariates


def drawn_values(
    part: Part,
    coefficients: Tensor,
    owner: np.ndarray,
    sites: Sites,
    columns: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw a part's values at these sites, for their owners' coefficients, and cut them at its limits of detection."""
    values = part.family.sample(
        part.design.predictor(coefficients, owner, sites), rng, *map(part.basis.tensor, columns)
    )
    return cut_at(part.limits, values.cpu().numpy().astype(float), rng)


def measuring(
    model: JointModel,
    coefficients: dict[Part, Tensor],
    missing: np.ndarray,
    record: Recording,
    rng: np.random.Generator,
    design: Events | None = None,
) -> Measure:
    """Return the function that draws what visits record.

    `missing` has each response's rate of missing values at random visits and at scheduled ones: (responses, 2). A
    visit that is also in the `design` keeps any values of maps that were measured at it.

    A visit records each response's reading, the varying covariates and, with a design, the row of the design from
    which it took the columns that the families read.
    """

    def measure(owner: np.ndarray, points: np.ndarray, scheduled: np.ndarray) -> np.ndarray:
        states = record(owner, points)
        known = by_covariate(states, model.layout.varying)
        if design is not None and design.measured_maps is not None and model.maps:
            coding = [layer.covariate for layer in model.maps]
            measured = np.vstack([design.measured_map_values(coding), np.full(len(column_names(coding)), np.nan)])
            known |= by_covariate(measured[same_visits(design, owner, points)], coding)
        sites = Sites(points, known, unplanned=~scheduled)
        likes, drawn = np.full(len(owner), -1), []
        if design is not None and any(part.family.reads for part in model.responses):
            likes = _rows_like(design, owner, points, rng)
        for part in model.responses:
            columns = part.columns_like(design, likes)
            drawn.append(
                drawn_values(part, coefficients[part], owner, sites, columns, rng) / part.family.out_of(columns)
            )
        values = np.column_stack([*drawn, states, *([] if design is None else [likes])])
        for response, kind in zip(*missing.nonzero(), strict=True):
            values[(scheduled == kind) & (rng.random(len(owner)) < missing[response, kind]), response] = np.nan
        return values

    return measure


def _rows_like(design: Events, owner: np.ndarray, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return for each visit its own row of the design, or else a random one of its subject's, or else -1."""
    first, stop = np.searchsorted(design.owner, owner), np.searchsorted(design.owner, owner, side="right")
    of_subject = np.where(first < stop, first + (rng.random(len(owner)) * (stop - first)).astype(int), -1)
    same = same_visits(design, owner, points)
    return np.where(same >= 0, same, of_subject)


def same_visits(design: Events, owner: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the row of the design with each of these subjects and points, or -1. Tied visits are matched in turn."""

    def keys(who: np.ndarray, where: np.ndarray) -> pd.MultiIndex:
        columns = [who, *where.reshape(len(who), design.domain.dimension).T]
        return pd.MultiIndex.from_arrays([*columns, pd.Series(who).groupby(columns).cumcount()])

    return keys(design.owner, design.points).get_indexer(keys(owner, points))


def missing_rates(design: Events, responses: tuple[str, ...]) -> np.ndarray:
    """Return how often each of these responses is missing at random visits and at scheduled ones: (responses, 2)."""
    rates = np.zeros((len(responses), 2))
    for at, name in enumerate(responses):
        for kind in (0, 1) if name in design.labels.responses else ():
            absent = np.isnan(design.only(name).responses[design.visits & (design.scheduled == kind)])
            rates[at, kind] = absent.sum() / max(len(absent), 1)
    return rates


def recording(model: JointModel, design: Events) -> Recording:
    """Return the function that gives a new visit its varying covariates, from what the design has of its subject.

    In time they are as they last stood, or else as they first did. In the plane they are those of the nearest visit.
    """
    if not model.layout.varying:
        return lambda owner, _: np.empty((len(owner), 0))
    initial, states = design.initial_states(model.layout.varying), design.states(model.layout.varying)
    changes = Interruptions.of_changes(*design.changed_states(model.layout.varying))
    line = Timeline.of(design.owner, design.points, states, changes)
    states = pd.DataFrame(line.values).groupby(line.owner).ffill().to_numpy()
    states = np.where(np.isnan(states), initial[line.owner], states)
    states = np.vstack([pd.DataFrame(states).groupby(line.owner).bfill(), np.full(states.shape[1], np.nan)])
    firsts = np.searchsorted(line.owner, np.arange(len(design) + 1))
    apart = 4 * np.linalg.norm(np.diff(design.domain.bounds))  # a shift that keeps the subjects apart on one axis
    moments = line.owner * apart + line.time if design.domain.dimension == 1 else line.owner

    def last_recorded(owner: np.ndarray, times: np.ndarray) -> np.ndarray:
        rows = np.searchsorted(moments, owner * apart + times, side="right") - 1
        first = states[np.where(firsts[owner] < firsts[owner + 1], firsts[owner], -1)]
        before_any = np.where(np.isnan(initial[owner]), first, initial[owner])
        return np.where((rows >= firsts[owner])[:, None], states[rows], before_any)

    def nearest(owner: np.ndarray, places: np.ndarray) -> np.ndarray:
        known = np.column_stack([design.owner * apart, design.domain.project(design.points)])
        asked = np.column_stack([owner * apart, design.domain.project(places)])
        return states[scipy.spatial.KDTree(known).query(asked)[1]]

    return last_recorded if design.domain.dimension == 1 else nearest
