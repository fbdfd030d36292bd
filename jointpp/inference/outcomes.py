"""What is expected of subjects whose coefficients are Gaussian: a response, a rate, or their survival."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.data.labels import TRANSFORMS
from jointpp.engine.entry import standard_normal_sample
from jointpp.errors import InputError
from jointpp.model.families.family import Family
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.parts.terminal import Terminal

_LEAST_CELLS = 16  # of the integrals over time, each with two Gauss nodes; there are also four between any two knots
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_CERTAIN = 600.0  # an integrated hazard that nobody survives, short of underflow
_BLOCK = 2**19  # numbers held at once, which are quickest if they fit the cache

DesignAt = Callable[[Part, np.ndarray], Tensor]  # gives a part's design matrix at some points


def cell_edges(model: JointModel, times: np.ndarray) -> np.ndarray:
    """Return edges of cells, from the domain's start to the last of these times, that include the times themselves."""
    basis = model.parts[0].design.basis  # which a forecast may have continued
    low, high = basis.domain.bounds[0]
    even, knots = np.linspace(low, high, _LEAST_CELLS + 1), basis.cells(2)[0]
    breaks = [part.design.breaks() for part in model.parts]
    edges = np.unique(np.concatenate([even if len(knots) < len(even) else knots, times, *breaks]))
    return edges[: max(np.searchsorted(edges, times.max(), side="right"), 2)]


def gauss_nodes(edges: np.ndarray) -> np.ndarray:
    """Return the two nodes of Gauss's rule in each cell between these edges, along a new last axis."""
    return edges[..., :-1, None] + np.diff(edges)[..., None] * _GAUSS


def cell_integrals(log_rates: Tensor, lengths: Tensor) -> Tensor:
    """Return a rate's integral over cells of these lengths, from its log at their `gauss_nodes`, which is lost."""
    rates = log_rates.clamp_(max=_CERTAIN).exp_()
    return (rates[..., 0::2] + rates[..., 1::2]).mul_(lengths / 2)


def incidences(hazards: Tensor) -> Tensor:
    """Return the chance of each cause by each edge of some cells, from the hazards in them, (causes, ..., cells)."""
    if len(hazards) == 1:
        return pad(hazards.cumsum(-1), (1, 0)).neg_().expm1_().neg_()
    total = hazards.sum(0)
    alive = pad(total.cumsum(-1), (1, 0)).neg_().exp_()
    return pad((hazards / total.clamp(min=1e-300) * -alive.diff()).cumsum(-1), (1, 0))


class Outcome:
    """One part's expected value at some points, or the chance of none of some causes by each.

    Among `survivors`, it is a ratio: the expected value times survival, over survival. On the `original` scale, a
    transform of the response is undone before the average over its noise.
    """

    def __init__(
        self,
        model: JointModel,
        parts: Sequence[Part],
        points: np.ndarray,
        design_at: DesignAt,
        survivors: bool = False,
        original: str | None = None,
    ) -> None:
        self.position, self.original, self.size = model.parts.index(parts[0]), original, len(points)
        family = parts[0].family
        is_plain = original is None and type(family).mean is Family.mean
        self.depends_on_family = bool(list(family.parameters())) and not is_plain  # and not on the predictor alone
        self.causes = [model.terminals.index(part) for part in parts if isinstance(part, Terminal)]
        self.columns, self.design = model.columns(parts[0]), design_at(parts[0], points)
        self.hazards: list[tuple[slice, Tensor]] = []
        if self.causes or survivors:
            # The cells are the same whatever is asked. Each point has one more of its own, since the last edge.
            edges = cell_edges(model, model.basis.domain.bounds[0])
            self.reached = np.searchsorted(edges, points, side="right") - 1
            edges = edges[: self.reached.max() + 1]
            cells = np.concatenate(
                [np.column_stack([edges[:-1], edges[1:]]), np.column_stack([edges[self.reached], points])]
            )
            self.lengths = model.basis.tensor(np.diff(cells)[:, 0])
            self.hazards = [
                (model.columns(part), design_at(part, gauss_nodes(cells).ravel())) for part in model.terminals
            ]

    def expected(self, model: JointModel, means: Tensor, roots: Tensor, draws: int) -> tuple[Tensor, Tensor]:
        """Return the numerator and the denominator, (subjects, points), of subjects' expected values under a model.

        Their coefficients have these means, (subjects, Q), and roots of their covariances, (subjects, roots, Q).
        """
        normal = standard_normal_sample(draws, roots.shape[1]).to(means)
        cost = (
            len(normal) * 2 * len(self.lengths) * len(self.hazards)
            if self.hazards
            else self.size * (1 + roots.shape[1])
        )
        blocks = zip(means.split(_BLOCK // cost + 1), roots.split(_BLOCK // cost + 1), strict=True)
        part = model.parts[self.position]
        found = [self._drawn(part, *block, normal) if self.hazards else self._normal(part, *block) for block in blocks]
        numerators, denominators = map(torch.cat, zip(*found, strict=True))
        return numerators, denominators

    def _normal(self, part: Part, means: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
        centres, variances = (
            means[:, self.columns] @ self.design.T,
            (roots[..., self.columns] @ self.design.T).square().sum(1),
        )
        return expected_value(part, centres, variances, self.original), torch.ones_like(centres)

    def _drawn(self, part: Part, means: Tensor, roots: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
        def predictor(columns: slice, design: Tensor) -> Tensor:
            return (normal @ (roots[..., columns] @ design.T)).add_(means[:, None, columns] @ design.T)

        hazards = torch.stack(
            [cell_integrals(predictor(*cause), self.lengths).clamp_(max=_CERTAIN) for cause in self.hazards]
        )
        whole, last = hazards.tensor_split([len(self.lengths) - self.size], dim=-1)
        before = pad(whole.sum(0).cumsum(-1), (1, 0))[..., self.reached].clamp_(max=_CERTAIN).neg_().exp_()
        alive = before * last.sum(0).clamp_(max=100).neg_().exp_()
        if not self.causes:
            values = predictor(self.columns, self.design)
            values = (
                part.family.mean(values)
                if self.original is None
                else expected_value(part, values, 0 * values, self.original)
            )
            return (alive * values).mean(1), alive.mean(1)
        if len(self.causes) < len(hazards):
            share = last[self.causes].sum(0) / last.sum(0).clamp(min=1e-300)
            alive = 1 - incidences(whole)[self.causes].sum(0)[..., self.reached] - share * (before - alive)
        return alive.mean(1), torch.ones_like(alive[:, 0])


def expected_value(part: Part, centres: Tensor, variances: Tensor, original: str | None = None) -> Tensor:
    """Return a part's mean if its predictor is normal. To undo a transform, average over the noise too."""
    if original is None:
        return part.family.mean_over_normal(centres, variances)
    if (noise := part.family.noise_sd()) is None:
        raise InputError(
            f"original=True needs Normal noise. Under {type(part.family).__name__} the mean in the data's units "
            "is infinite or unknown. Fit them as they are with Gamma() or Tweedie()."
        )
    return (centres + (variances + noise**2) / 2).exp() + TRANSFORMS[original][1]
