"""What every part of the model has: a random curve, and a log-likelihood that looks at it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from jointpp.basis import Basis
from jointpp.basis.base import check_basis
from jointpp.data.covariates import Covariate, column_names
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.data.spells import Spells
from jointpp.engine.rows import Density, Exponential, Piece
from jointpp.errors import InputError, check_count
from jointpp.model.frame import Frame
from jointpp.model.support import Support, thinned
from jointpp.model.unknowns import Orthonormal, Penalty, Unknown, Values
from jointpp.model.varying import Varying


class Interpolated(InputError):
    """A part reproduces its data exactly, so the likelihood has no maximum. It is `sparse` if few data explain that."""

    def __init__(self, message: str, part: str = "", sparse: bool = False) -> None:
        super().__init__(message)
        self.part, self.sparse = part, sparse


class Part(nn.Module, ABC):
    """mean(x) + Σ score · component(x) + effects · (covariates - covariate_centre), with orthonormal components.

    An effect may be a curve too. Covariates that are `varying` add the last columns of Θ. A subclass says how its data
    depend on all that. It may add unknowns, and columns of Θ between the curve's and those.
    """

    kind: ClassVar[str]
    symbols: ClassVar[tuple[str, str, str]]  # of a score, the mean and a component
    lacking: ClassVar[str]  # why an effect on it may not be estimable
    covariate_centre: Tensor
    covariate_spread: Tensor
    estimable: Tensor  # which effects the data determine
    data_mean: Tensor  # of the basis over its data, if any effect is a curve

    def __init__(self, basis: Basis, components: int, covariates: Sequence[Covariate] = ()) -> None:
        super().__init__()
        check_basis(basis)
        if check_count("components", components, 0) > basis.size:
            raise InputError(
                f"components asks for {components} of the {self.kind}, but the basis has only "
                f"{basis.size} functions. Use fewer components, or more knots or centres."
            )
        self.basis, self.components, self.covariates = basis, int(components), tuple(covariates)
        self.mean = nn.Parameter(basis.tensor(np.zeros(basis.size)))
        self.effects = nn.Parameter(basis.tensor(np.zeros(len(column_names(covariates)))))
        self.frame = Frame(basis.tensor(np.eye(basis.size, components)))
        self.register_buffer("covariate_centre", torch.zeros_like(self.effects.data))
        self.register_buffer("covariate_spread", torch.ones_like(self.effects.data), persistent=False)
        self.register_buffer("estimable", torch.ones_like(self.effects.data, dtype=torch.bool), persistent=False)
        self.curved: list[str] = []  # the covariate columns whose effects are curves
        self.effect_curves = nn.ParameterList()  # what each adds to its average effect, but for the constant function
        self.varying: Varying | None = None
        self.label: str | None = None  # which of several parts of its kind this is
        self.spread = 1.0  # how much the curve's values typically vary
        self.support: Support | None = None  # None where data cover the domain

    def forward(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean where all covariates are zero, (points,), and the components, (points, components)."""
        design = self.basis(points)
        return design @ (self.mean - self.of_centre(self.values())), design @ self.frame()

    def add_effect_curves(self, columns: Sequence[str], data_mean: Tensor) -> None:
        self.curved = list(columns)
        self.effect_curves.extend(torch.zeros_like(self.mean[1:]) for _ in columns)
        self.register_buffer("data_mean", data_mean)

    def vary(self, varying: Varying) -> None:
        self.varying = varying

    # Names

    def named(self, word: str) -> str:
        return word if self.label is None else f"{word}[{self.label}]"

    @property
    def name(self) -> str:
        return self.named(self.kind)

    @property
    def score_names(self) -> list[str]:
        return [self.named(f"{self.symbols[0]}{k + 1}") for k in range(self.components)]

    @property
    def mean_name(self) -> str:
        return self.named(self.symbols[1])

    @property
    def components_name(self) -> str:
        """Of the penalty that they share."""
        return self.named(self.symbols[2])

    @property
    def component_names(self) -> list[str]:
        return [self.named(f"{self.symbols[2]}{k + 1}") for k in range(self.components)]

    @property
    def effect_curve_names(self) -> list[str]:
        return [f"{self.mean_name}:{column}" for column in self.curved]

    @abstractmethod
    def title(self, labels: Labels) -> str:
        """What its curve is, in the user's words."""

    def effect_names(self) -> dict[str, list[str]]:
        """The unknowns whose entries are reported as effects, with a name for each entry."""
        return {"effects": column_names(self.covariates)} | ({"varying": self.varying.names} if self.varying else {})

    def estimable_effects(self) -> dict[str, Tensor]:
        """For those unknowns where it is in doubt, which entries the data determine."""
        varying = {"varying": self.estimable.new_tensor(self.varying.estimable)} if self.varying else {}
        return {"effects": self.estimable} | varying

    def estimates(self) -> dict[str, Tensor]:
        """Other scalars to report, as functions of the density's parameters."""
        return {}

    # Parameters

    @property
    def width(self) -> int:
        """Its columns of Θ."""
        return self.basis.size + (self.varying.width if self.varying else 0)

    @property
    def norm(self) -> float:
        """The L² norm of a curve that varies by `spread`."""
        return self.spread * math.sqrt(self.basis.domain.measure)

    def unit(self) -> float:
        """A change of the curve that would plainly show in its data."""
        return 1.0

    def unknowns(self) -> list[Unknown | Orthonormal]:
        roughness, spreads = self.basis.roughness, self.curved_spreads()
        return [
            Unknown((self.name, "mean"), self.mean, self.mean_scale(), Penalty(self.mean_name, roughness)),
            Unknown((self.name, "effects"), self.effects, self.spread / self.covariate_spread),
            Orthonormal((self.name, "components"), self.frame, Penalty(self.components_name, roughness)),
            *(
                Unknown((self.name, name), curve, self.norm / spread, Penalty(name, roughness[1:]))
                for name, curve, spread in zip(self.effect_curve_names, self.effect_curves, spreads, strict=True)
            ),
            *(self.varying.unknowns(self.name, self.spread) if self.varying else ()),
        ]

    def values(self) -> Values:
        return {unknown.key: unknown.value() for unknown in self.unknowns()}

    def curved_spreads(self) -> list[float]:
        return [float(self.covariate_spread[at]) for at in self.curved_columns]

    @property
    def curved_columns(self) -> list[int]:
        return [column_names(self.covariates).index(column) for column in self.curved]

    def mean_scale(self) -> float:
        return self.norm

    def effect_rows(self, values: Values) -> Tensor:
        """Each covariate column's effect as a curve: (..., c, q). The values may have leading axes."""
        rows = values[self.name, "effects"][..., None] * self.basis.one
        for at, name in zip(self.curved_columns, self.effect_curve_names, strict=True):
            curve = pad(values[self.name, name], (1, 0))
            centred = curve - (curve @ self.data_mean)[..., None] * self.basis.one
            rows = rows + pad(centred[..., None, :], (0, 0, at, len(self.effects) - at - 1))
        return rows

    def of_centre(self, values: Values) -> Tensor:
        """What the covariates add to the mean at their centres: (..., q)."""
        total = self.covariate_centre @ self.effect_rows(values)
        if self.varying is None:
            return total
        return (
            total + (values[self.name, "varying"] @ total.new_tensor(self.varying.centre))[..., None] * self.basis.one
        )

    def theta(self, values: Values, factor: Tensor, earlier: dict[str, Tensor]) -> Tensor:
        """Its columns of Θ, (1 + c + p, width), given its rows of L and the columns of the parts before it."""
        loadings = (values[self.name, "components"] @ factor).T
        curve = torch.cat([values[self.name, "mean"][None], self.effect_rows(values), loadings])
        if (common := self.common(values)) is None:
            return curve
        return torch.cat([curve, pad(common[None], (0, 0, 0, len(curve) - 1))], dim=1)

    def common(self, values: Values) -> Tensor | None:
        """The coefficients of the columns after the curve's, which are the same for all subjects."""
        return None if self.varying is None else self.varying.coefficients(values, self.name)

    # Data

    @property
    @abstractmethod
    def density(self) -> Density | Exponential:
        """Of each of its rows."""

    @abstractmethod
    def observations(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        """The subject and the point of each of its data, in the order of the subjects."""

    @abstractmethod
    def start(self, events: Events) -> None:
        """Refuse data that it cannot be fitted to, and set a constant mean and its `spread`."""

    @abstractmethod
    def sizes(self, events: Events) -> tuple[np.ndarray | int, np.ndarray]:
        """How many rows each subject shares with others, and how many it has of its own."""

    @abstractmethod
    def pieces(self, events: Events, groups: list[np.ndarray]) -> Iterator[Piece]:
        """Its log-likelihood for each of these groups of subjects."""

    def densities(self) -> list[Density | Exponential]:
        """Those that its rows can have."""
        return [self.density]

    def informing(self, events: Events) -> list[np.ndarray]:
        """Sets of its data, as masks. An effect is estimable if the covariates within each set determine it."""
        return [np.ones(len(self.observations(events)[0]), dtype=bool)]

    def spells(self, events: Events) -> Spells:
        """With the values of its varying covariates after those of the responses."""
        return Spells.of(events, self.varying.coding if self.varying else ())

    def states(self, events: Events) -> np.ndarray:
        """The coded varying covariates that each of its data sees: by default the last recorded before it."""
        return self._coded(self.spells(events).at(*self.observations(events)))

    def exposed_states(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        """Those that its likelihood looks at anywhere, and which states with a level of their own hold there."""
        spells = self.spells(events)
        states = self._coded(spells.only(spells.end > spells.start))
        return states, states[:, :0]

    def _coded(self, spells: Spells) -> np.ndarray:
        return spells.values[:, spells.values.shape[1] - len(self.varying.names if self.varying else ()) :]

    def first_smoothing(self, events: Events) -> dict[str, float]:
        """A light ξ for each penalty that a subclass adds."""
        return {}

    def logarithmic(self) -> bool:
        """Whether its curve is the logarithm of something, such as a rate or odds."""
        return True

    def check_bounded(self, events: Events, stalled: bool) -> None:
        """Raise `Interpolated` at a value at which the likelihood is on its way to infinity."""

    def seen(self, points: np.ndarray) -> np.ndarray:
        """Which of these points have data near them."""
        return np.ones(len(points), dtype=bool) if self.support is None else self.support.contains(points)

    def level(self) -> Tensor:
        """The average of γ(x) where it has data, times √measure: where they cover the domain, (1, 0, 0, …)."""
        if self.support is None:
            return self.basis.one / math.sqrt(self.basis.domain.measure)
        return self.basis.at(self.support.places[self.support.seen]).mean(0) * math.sqrt(self.basis.domain.measure)

    def gram(self, events: Events) -> Tensor:
        """Σ γ(x) γ(x)ᵀ over its data."""
        points = self.observations(events)[1]
        design = self.basis.at(thinned(points))
        return design.T @ design * (len(points) / len(design))


def ragged(
    owner: np.ndarray, subjects: int, groups: list[np.ndarray], among: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each group, which cells of a table with a row per subject are filled, and by which of the sorted items.

    `among` is a mask of the items to use.
    """
    items = None if among is None or among.all() else np.flatnonzero(among)  # an index of them all would be large
    counts = np.bincount(owner if items is None else owner[items], minlength=subjects)
    firsts = np.cumsum(counts) - counts
    for group in groups:
        present = np.arange(max(counts[group].max(), 1)) < counts[group, None]
        own = (firsts[group, None] + np.arange(present.shape[1]))[present]
        yield present, own if items is None else items[own]


def padded(values: Tensor, present: np.ndarray, fill: float = 0.0) -> Tensor:
    """The table from `ragged` with these values in it: (subjects, cells, ...)."""
    table = values.new_full((present.size, *values.shape[1:]), fill)
    table[np.flatnonzero(present)] = values
    return table.unflatten(0, present.shape)


def spells_by_group(spells: Spells, subjects: int, groups: list[np.ndarray]) -> Iterator[tuple[Spells, int]]:
    """Each group's spells, with its subjects numbered from zero, and its size."""
    for present, own in ragged(spells.owner, subjects, groups):
        yield spells.only(own)._replace(owner=present.nonzero()[0]), len(present)
