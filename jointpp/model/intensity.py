"""The points: a Poisson process, given the scores."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from jointpp.basis import Basis
from jointpp.data.covariates import Covariate
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.engine.rows import Exponential, Piece
from jointpp.errors import InputError
from jointpp.model.exposure import Exposure
from jointpp.model.part import Part, ragged
from jointpp.model.thinning import draw_points

_BLOCK = 2**19  # predictors held at once


class Intensity(Part):
    """A Poisson process with log intensity μ(x) + Σ u φ(x).

    Its log density is Σ log λ(x) - ∫ λ - log m! for a subject's m points. `refinement` is how many times the
    basis's cells are halved for the integral.
    """

    kind, symbols = "intensity", ("u", "mu", "phi")
    lacking = "a group of subjects has no unscheduled events"
    density = Exponential()
    refinement: Tensor

    def __init__(self, basis: Basis, components: int, covariates: Sequence[Covariate] = ()) -> None:
        super().__init__(basis, components, covariates)
        self.register_buffer("refinement", torch.tensor(0, device=self.mean.device))
        self.mean.data.copy_(-math.log(basis.domain.measure) * basis.one)  # one point a subject
        self.most_excess = math.inf  # among the fitted subjects

    def title(self, labels: Labels) -> str:
        return "the log intensity"

    @property
    def tolerance(self) -> float:
        """The relative error allowed in the subjects' expected counts, against a rule twice as fine."""
        return 1e-5 if self.basis.domain.dimension == 1 else 1e-4

    @property
    def most_refinements(self) -> int:
        """In the plane each one triples the cost."""
        return 6 if self.basis.domain.dimension == 1 else 3

    def mean_scale(self) -> float:
        """Where there are no points, a log intensity may fall as far as it likes."""
        return self.norm + float(self.mean.detach()[1:].norm()) / 2

    def observations(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        random = events.random
        return (events.owner, events.points) if random.all() else (events.owner[random], events.points[random])

    def start(self, events: Events) -> None:
        points = self.observations(events)[1]
        if not len(points) or (points == points[0]).all():
            raise InputError(
                f"{events.labels.point_axis!r} has under two distinct unscheduled points, so no intensity can be "
                "fitted."
            )
        exposure = events.exposures().sum()
        if not exposure:
            raise InputError("Every window has zero length, so no intensity can be fitted. Check start and end.")
        self.mean.data.copy_(math.log(len(points) / exposure) * self.basis.one)

    def sizes(self, events: Events) -> tuple[np.ndarray | int, np.ndarray]:
        return self.exposure().sizes(len(events), events.windows)

    def pieces(self, events: Events, groups: list[np.ndarray]) -> Iterator[Piece]:
        (owner, points), exposure = self.observations(events), self.exposure()
        for group, (present, own) in zip(groups, ragged(owner, len(events), groups), strict=True):
            design, counts = self.basis.at(points[own]), torch.as_tensor(present.sum(1), device=self.mean.device)
            tally = torch.segment_reduce(design, "sum", lengths=counts)
            rules = exposure.over(None if events.windows is None else events.windows[group])
            constant = -torch.lgamma(counts.to(tally) + 1)
            yield Piece(rules, tally, constant, torch.zeros_like(tally[0]))

    def excess(self, tally: Tensor, departures: Tensor) -> Tensor:
        """How far each subject's scores raise its log rate, on average at its own events. Both have Θ's columns."""
        q, counts = self.basis.size, tally[:, 0] * math.sqrt(self.basis.domain.measure)
        return (tally[:, :q] * departures[:, :q]).sum(1) / counts.clamp(min=1)

    def exposure(self, finer: int = 0) -> Exposure:
        return Exposure(self.basis, int(self.refinement) + finer)

    def expected(self, events: Events, coefficients: Tensor, finer: int = 0) -> Tensor:
        """The integral of each subject's rate while it was watched: (n, curves, width) to (n, curves)."""
        return self.integral(coefficients, events.windows, finer)

    def integral(self, coefficients: Tensor, windows: np.ndarray | None, finer: int = 0) -> Tensor:
        """∫ λ over each subject's window, for log intensities with coefficients (n, curves, q): (n, curves)."""
        exposure = self.exposure(finer)
        step = (
            _BLOCK // (exposure.size * coefficients.shape[1] * (1 if windows is None or windows.ndim == 2 else 4)) + 1
        )
        totals = []
        for at in range(0, len(coefficients), step):
            rules = exposure.over(None if windows is None else windows[at : at + step])
            masses = [rule.predictor(coefficients[at : at + step]).exp().sum(-1) for rule in rules]
            totals.append(torch.stack(masses).sum(0))
        return torch.cat(totals)

    def draw(self, design: Events, coefficients: Tensor, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Random points in these subjects' windows, and their owners."""
        return draw_points(self.basis, coefficients, design.windows, rng)
