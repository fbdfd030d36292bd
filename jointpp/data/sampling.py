"""How the subjects were sampled: which units are independent, and what each subject weighs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.events import Events
from jointpp.errors import InputError, check_count


class Sampling(NamedTuple):
    """Each subject's weight and its independent unit, which is its cluster or else itself.

    Errors, tests, folds and the bootstrap all ask this object, and assume nothing else of the sample.
    """

    weights: np.ndarray  # which average one
    units: np.ndarray  # numbered from zero

    @classmethod
    def of(cls, events: Events) -> "Sampling":
        """Return the sampling that these events were read with."""
        weights = np.ones(len(events)) if events.sampling_weights is None else events.sampling_weights.to_numpy(float)
        units = np.arange(len(events)) if events.clusters is None else pd.factorize(events.clusters, sort=True)[0]
        return cls(weights / weights.mean(), units)

    @property
    def unit_count(self) -> int:
        """The number of independent units."""
        return int(self.units.max()) + 1

    @property
    def size(self) -> float:
        """Kish's effective number of subjects, which is their number if they weigh alike."""
        return len(self.weights) / float(np.mean(self.weights**2))

    @property
    def is_clustered(self) -> bool:
        """Whether some unit has more than one subject."""
        return self.unit_count < len(self.units)

    @property
    def is_weighted(self) -> bool:
        """Whether the subjects' weights differ."""
        return bool(np.ptp(self.weights) > 1e-12)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the subjects' values, along the first axis, in each unit."""
        totals = np.zeros((self.unit_count, *values.shape[1:]))
        np.add.at(totals, self.units, (values.T * self.weights).T)
        return totals

    def folds(self, folds: int | str, seed: int) -> list[np.ndarray]:
        """Return the positions of the subjects in each of some random folds, which keep the units whole."""
        count = self.unit_count if folds == "loo" else check_count("folds, unless it is 'loo',", folds, 2)
        if count > self.unit_count:
            units = "clusters" if self.is_clustered else "subjects"
            raise InputError(f"folds is {count}, but there are only {self.unit_count} {units}.")
        order = np.random.default_rng(check_count("seed", seed, 0)).permutation(self.unit_count)
        return [np.flatnonzero(np.isin(self.units, units)) for units in np.array_split(order, count)]

    def resampled(self, rng: np.random.Generator, wild: bool = False) -> np.ndarray:
        """Return how often each subject counts in a resample of the units, or their `wild` exponential weights."""
        count = self.unit_count
        times = rng.exponential(size=count) if wild else np.bincount(rng.integers(count, size=count), minlength=count)
        return times[self.units]
