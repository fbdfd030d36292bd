"""A fingerprint of the data that a model was fitted to, by which a saved fit knows its events again.

It covers everything that the likelihood and the errors look at, and nothing else: not the ids, nor the order of the
subjects, nor a covariate that no term uses. Numbers count to single precision, since a logarithm may differ in its last
bit from one machine to the next.
"""

import hashlib

import numpy as np
import pandas as pd
import shapely

from jointpp.data.events import Events
from jointpp.data.interruptions import Interruptions
from jointpp.model.joint import JointModel
from jointpp.model.parts.row_data import row_column


def digest(model: JointModel, events: Events) -> str:
    """Return the fingerprint of events that are on the model's domain and have its responses."""
    points = events.domain.project(events.points).reshape(len(events.owner), -1) - events.domain.bounds[:, 0]
    sides = np.zeros(0) if events.censoring is None or not events.censoring.any() else events.censoring
    of_events = [points, events.measurements, sides, events.scheduled, events.states(model.layout.varying)]
    of_events.append(events.measured_map_values([chart.covariate for chart in model.maps]))
    for at, part in enumerate(model.responses):
        read = (row_column(events, name, at) for name in part.family.reads)
        of_events += [column for column in read if column is not None]
    sums = np.zeros(len(events), dtype=np.uint64)
    np.add.at(sums, events.owner, _hashed(np.zeros(len(events.owner), dtype=np.uint64), of_events))

    if events.domain.dimension == 1:
        others = Interruptions.of(events, model.layout.varying)
        of_others = [np.column_stack([others.time, others.resumes]) - events.domain.bounds[0, 0], others.values]
        np.add.at(sums, others.owner, _hashed(np.ones(len(others.owner), dtype=np.uint64), of_others))

    of_subjects = [events.design(model.layout.regressors.covariates), *(part.ended(events) for part in model.terminals)]
    of_subjects.append(events.initial_states(model.layout.varying))
    if events.domain.dimension == 1:
        of_subjects.append(events.spans() - events.domain.bounds[0, 0])
        if (events.event_free_until < events.at_risk.exit).any():
            of_subjects.append(events.event_free_until - events.domain.bounds[0, 0])
    elif events.windows is not None:
        of_subjects += [shapely.area(events.windows), shapely.bounds(events.windows)]
    for data in (part.observed(events) for part in model.outcomes):
        of_subjects.append(np.bincount(data.owner, data.values, len(events)))
    if events.sampling_weights is not None:
        of_subjects.append((events.sampling_weights / events.sampling_weights.max()).to_numpy())
    units = _hashed(sums, of_subjects)
    if events.clusters is not None:  # a cluster is known by its members, and not by its name
        clusters, names = pd.factorize(events.clusters)
        members, units = units, np.zeros(len(names), dtype=np.uint64)
        np.add.at(units, clusters, members)
    return hashlib.sha256(np.sort(units).astype("<u8").tobytes()).hexdigest()


def _hashed(state: np.ndarray, tables: list[np.ndarray]) -> np.ndarray:
    """Stir each column of these tables into one 64-bit number for each row, by the finaliser of SplitMix64."""
    for column in (column for table in tables if table.size for column in table.reshape(len(state), -1).T):
        single = np.where(np.isnan(column), np.inf, column + 0.0).astype(np.float32)  # adding zero turns -0 into 0
        state = state + single.view(np.uint32) + np.uint64(0x9E3779B97F4A7C15)
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return state


def same_scores(found: pd.DataFrame, saved: pd.DataFrame | None) -> bool:
    """Return whether recomputed scores are the saved ones, to within what a better approximation could change."""
    if saved is None or found.shape != saved.shape or found.shape[1] == 1:  # the weights alone say nothing
        return False
    new, old = (np.sort(table.to_numpy()[:, :-1], axis=0) for table in (found, saved))
    return bool((np.abs(new - old).mean(0) <= 0.02 * old.std(0) + 1e-12).all())
