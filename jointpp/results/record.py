"""The plain facts of a fit, which are saved as JSON."""

from dataclasses import dataclass
from typing import NamedTuple

from jointpp.data.labels import Labels


class Smoothing(NamedTuple):
    """ξ₁ to ξ₄, in the data's units."""

    mu: float
    phi: float
    nu: float
    psi: float


@dataclass(frozen=True)
class Record:
    converged: bool
    objective: float
    log_likelihood: float
    smoothing: Smoothing
    smoothing_chosen_by: str  # "auto", "cv" or "user"
    starts: int
    starts_at_best: int
    seed: int
    quadrature_error: float
    signals: list[float]  # for each score, from `support.signals`
    hidden: list[bool]  # for each side, from `support.hidden_sides`
    spreads: list[float]  # `Objective.spreads`
    counts: dict[str, int]
    has_windows: bool
    has_ends: bool  # whether their ends were stated
    labels: Labels
    notes: list[str]
