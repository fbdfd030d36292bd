"""A random intercept for each of some groups, such as centres, written (1 | centre) in a formula."""

from collections.abc import Sequence

import numpy as np

from jointpp.model.terms.columns import Product, Source
from jointpp.model.terms.derived import Groups
from jointpp.model.terms.effects import Effect
from jointpp.model.terms.linear import Linear
from jointpp.model.terms.parameters import Parameter, Penalty
from jointpp.model.terms.term import Names, PooledFit

_FIRST_SD = 0.3  # in spreads of the predictor


class RandomIntercepts(Linear):
    """A coefficient for each group, under a ridge penalty. The smoothing of that penalty estimates their variance.

    `levels` has the name of each group, and `sd` is their standard deviation, once it has been estimated.
    `counts` says how often each group counts, which is once except in a bootstrap.
    """

    def __init__(
        self, effect: Effect, subject: Sequence[Product], point: Sequence[Product], levels: Sequence[str], sd: float
    ) -> None:
        super().__init__(effect.name(), subject, point, (), [1.0] * len(levels))
        self.effect, self.levels, self.sd = effect, tuple(levels), sd
        self.counts = np.ones(len(levels))

    @classmethod
    def of_groups(cls, effect: Effect, groups: Groups, levels: Sequence[str], spread: float) -> "RandomIntercepts":
        """Return the intercepts of these groups, in a part whose predictor typically varies by `spread`."""
        columns = [Product((groups,), (0.0,) * groups.width)]
        sides = (columns, []) if groups.source == Source.SUBJECT else ([], columns)
        return cls(effect, *sides, levels, _FIRST_SD * spread)

    @property
    def columns(self) -> Product:
        """The groups' indicators."""
        return (self.subject or self.point)[0]

    @property
    def grouping(self) -> str:
        """What the groups are called, such as "centre" or "school:class"."""
        return self.effect._replace(role="covariate").name()

    def penalty(self, names: Names) -> Penalty:
        """Return the ridge penalty, in a part with these names."""
        return Penalty(f"{names.mean}:{self.name}", self.coefficients.new_tensor(self.counts))

    def parameter(self, names: Names, spread: float) -> Parameter:
        return Parameter(self.coefficients, spread, self.penalty(names))

    def first_smoothing(self, pooled: PooledFit) -> float:
        return 1 / (2 * pooled.subjects * self.sd**2)
