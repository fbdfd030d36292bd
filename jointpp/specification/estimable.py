"""Which coefficients the data can determine."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from jointpp.families.family import Family
from jointpp.model.observations import Observations
from jointpp.terms.columns import Columns, Sites


def informing(family: Family, data: Observations) -> list[np.ndarray]:
    """Return masks of the data. An effect is estimable if the covariates within each mask determine it.

    A group whose responses are all at one end of their range, or all beyond it, has no finite effect.
    """
    at_ends = [data.values == end for end in family.extremes(data.values)]
    at_ends += [data.sides == side for side in (-1, 1) if (data.sides == side).any()]
    return [~rows for rows in at_ends] or [np.ones(len(data.owner), dtype=bool)]


def undetermined(columns: np.ndarray) -> np.ndarray:
    """Return which columns' coefficients the rows of this matrix leave open. The columns must be of order one."""
    return np.linalg.norm(linalg.null_space(columns.T @ columns, rcond=1e-12), axis=1) > 1e-6


def distinct_states(states: Sequence[Columns], sites: Sites) -> list[bool]:
    """Return whether each indicator differs, at these sites, from a constant and from the indicators before it."""
    columns = np.hstack([np.ones((len(sites.points), 1)), *(state.at(sites).numpy() for state in states)])
    products = columns.T @ columns
    ranks = [np.linalg.matrix_rank(products[:end, :end]) for end in range(1, len(products) + 1)]
    return (np.diff(ranks) > 0).tolist()
