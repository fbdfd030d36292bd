"""The shift of a response at unplanned visits, which a flare that is too brief for any curve brings about."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from jointpp.model.terms.columns import Columns, Product, Sites, Source, as_tensor
from jointpp.model.terms.linear import Linear
from jointpp.model.terms.term import Block, PredictorOf


@dataclass(frozen=True)
class Unplanned(Columns):
    """One at an unplanned visit. It is zero at a planned one, and wherever a curve is only asked about."""

    source = Source.VISIT

    def at(self, sites: Sites) -> Tensor:
        return as_tensor(np.zeros(len(sites.points)) if sites.unplanned is None else sites.unplanned)[:, None]


UNPLANNED = Product((Unplanned(),), (0.0,))  # which is not centred, so the mean is that of a planned visit


class Flares(Linear):
    """Effects on what is measured at unplanned visits. They are no part of the underlying value that links see."""

    def blocks(self, coefficients: Tensor, predictor_of: PredictorOf) -> Iterator[Block]:
        return (block._replace(linked=False) for block in super().blocks(coefficients, predictor_of))
