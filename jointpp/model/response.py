"""What was measured at the points."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.basis import Basis
from jointpp.data.covariates import Covariate
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.engine.rows import Density, Exponential, Piece, Rows
from jointpp.errors import InputError, some
from jointpp.model.censoring import Censored, Limit, cut_at, limits_of
from jointpp.model.family import Family, Normal
from jointpp.model.part import Interpolated, Part, padded, ragged

_NOISELESS = 1e-6  # a noise sd this small, relative to the response's own, is on its way to zero
_FAINT = 0.03  # and so is this, if few data have stalled the climb: censored ones turn into walls long before zero


class Response(Part):
    """Responses drawn from `family`, Gaussian noise by default, around the predictor ν(x) + Σ v ψ(x)."""

    kind, symbols = "response", ("v", "nu", "psi")
    lacking = "a group of subjects has no responses, or only ones at or beyond the end of their range"

    def __init__(
        self, basis: Basis, components: int, covariates: Sequence[Covariate] = (), family: Family | None = None
    ) -> None:
        super().__init__(basis, components, covariates)
        if not isinstance(family, Family | None):
            raise InputError(f"family must be an instance of a jointpp Family, such as Normal(); got {family!r}.")
        self.family = (Normal() if family is None else family).to(self.mean)
        self.limits: list[Limit] = []  # of detection, for simulation

    @property
    def density(self) -> Family:
        return self.family

    def title(self, labels: Labels) -> str:
        return self.family.predictor_words.format(self.axis(labels))

    def axis(self, labels: Labels) -> str:
        """The response's name, on the scale that is modelled."""
        return labels.response_axes[0 if self.label is None else labels.responses.index(self.label)]

    def estimates(self) -> dict[str, Tensor]:
        return {self.named(name): value for name, value in self.family.estimates().items()}

    def unit(self) -> float:
        noise = self.family.noise_sd()
        return 1.0 if noise is None else noise.item()

    def column(self, events: Events) -> np.ndarray:
        """This response at each event, with NaN where it is missing."""
        return events.measurements[:, self._position(events)]

    def sides(self, events: Events) -> np.ndarray:
        """At each event, -1 if this response is only known to be below its value, 1 if above, and otherwise 0."""
        if events.censoring is None:
            return np.zeros(len(events.owner), dtype=np.int8)
        return events.censoring.reshape(events.measurements.shape)[:, self._position(events)]

    def observations(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        measured = ~np.isnan(self.column(events))
        return (events.owner, events.points) if measured.all() else (events.owner[measured], events.points[measured])

    def start(self, events: Events) -> None:
        values = self._measured(events)
        if len(values) < 2 or values.min() == values.max():
            what = f"constant ({values[0]:g})" if len(values) else "missing in every row"
            raise InputError(f"The response {self._column_name(events)!r} is {what}, so there is nothing to model.")
        self._check(events)
        sides = self._sides(events)
        if sides.all():
            raise InputError(f"Every value of {self._column_name(events)!r} is censored. Model it as yes or no.")
        level, self.spread = map(float, self.family.initialise(self.basis.tensor(values)))
        self._check_density(events, level)
        self.limits = limits_of(values, sides) if sides.any() else []
        self.mean.data.copy_(level * self.basis.one)

    def densities(self) -> list[Density | Exponential]:
        return [self.family, Censored(self.family)] if isinstance(self.family, Normal) else [self.family]

    def informing(self, events: Events) -> list[np.ndarray]:
        """A group whose responses are all at one end of their range, or all beyond it, has no finite effect."""
        values, sides = self._measured(events), self._sides(events)
        at_ends = [values == end for end in self.family.extremes(values)]
        at_ends += [sides == side for side in (-1, 1) if (sides == side).any()]
        return [~rows for rows in at_ends] or super().informing(events)

    def states(self, events: Events) -> np.ndarray:
        """A response sees the values of its own visit."""
        return events.states(self.varying.coding if self.varying else ())[~np.isnan(self.column(events))]

    def exposed_states(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        states = self.states(events)
        return states, states[:, :0]

    def logarithmic(self) -> bool:
        return bool(self.family.ratio_words)

    def check_bounded(self, events: Events, stalled: bool) -> None:
        noise = self.family.noise_sd()
        if noise is None or not noise < _FAINT * self.spread:
            return
        spare = (np.bincount(self.observations(events)[0]) - self.components).clip(min=0).sum()
        sparse = spare < self.basis.size * (1 + self.components) + len(self.effects)
        if noise < _NOISELESS * self.spread or (sparse and stalled):
            advice = "Check that the response varies within subjects, and is a measurement and not a formula."
            advice = "Subjects have too few responses for so many components." if sparse else advice
            raise Interpolated(
                f"The model reproduces {self._column_name(events)!r} exactly, so its noise goes to zero and the "
                f"likelihood has no maximum. {advice}",
                self.name,
                sparse,
            )

    def sizes(self, events: Events) -> tuple[int, np.ndarray]:
        owner, censored = self.observations(events)[0], self._sides(events) != 0
        counts, cut = (np.bincount(own, minlength=len(events)) for own in (owner, owner[censored]))
        return 0, np.minimum(counts - cut, self.width + 1) + cut if isinstance(self.family, Normal) else counts

    def pieces(self, events: Events, groups: list[np.ndarray]) -> Iterator[Piece]:
        self._check(events)
        owner, points, values, sides = events.owner, events.points, self.column(events), self.sides(events)
        states, measured = events.states(self.varying.coding if self.varying else ()), ~np.isnan(values)
        filler = values[measured.argmax()] if measured.any() else 0.0  # padding must be a valid response too

        def tables(among: np.ndarray) -> Iterator[tuple[Tensor, Tensor, np.ndarray, np.ndarray]]:
            """For each group: the design and the responses of these rows, which cells they fill, and the rows."""
            for present, own in ragged(owner, len(events), groups, among):
                design = padded(self.design(points[own], states[own]), present)
                yield design, padded(self.basis.tensor(values[own]), present, filler), present, own

        for exact, censored in zip(tables(measured & (sides == 0)), tables(measured & (sides != 0)), strict=True):
            design, responses, weight, level = self.family.condense(*exact[:2], self.basis.tensor(exact[2]))
            rows = [Rows(design, design.new_zeros(1), (responses, weight), self.family.quadratic)]
            design, limits, present, own = censored
            if len(own):
                data = limits - level, padded(self.basis.tensor(sides[own]), present)
                rows.append(Rows(design, design.new_zeros(1), data, density=1))
            tally = design.new_zeros(len(present), self.width)
            yield Piece(rows, tally, tally[:, 0], pad(level * self.basis.one, (0, self.width - self.basis.size)))

    def design(self, points: np.ndarray, states: np.ndarray) -> Tensor:
        """At these points, with these values of the varying covariates: (points, width)."""
        if self.varying is None:
            return self.basis.at(points)
        return torch.cat([self.basis.at(points), self.basis.tensor(self.varying.design(states))], dim=1)

    def predictor(self, coefficients: Tensor, owner: np.ndarray, points: np.ndarray, states: np.ndarray) -> Tensor:
        """At each point, for its owner's coefficients, (n, width)."""
        curves = self.basis.curves_at(coefficients[:, : self.basis.size], owner, points)
        if self.varying is None:
            return curves
        return curves + (self.basis.tensor(self.varying.design(states)) * coefficients[owner, self.basis.size :]).sum(1)

    def draw(self, predictor: Tensor, rng: np.random.Generator) -> np.ndarray:
        """Random responses, cut at the limits of detection."""
        return cut_at(self.limits, self.family.sample(predictor, rng).cpu().numpy().astype(float), rng)

    def _check(self, events: Events) -> None:
        """Refuse what the family cannot hold."""
        name, kind = self._column_name(events), type(self.family).__name__
        if not isinstance(self.family, Normal) and (censored := self._sides(events) != 0).any():
            raise InputError(
                f"{name!r} has censored values ({self._where(events, censored)}), which only the Normal family takes, "
                f"and not {kind}."
            )
        if self.family.holds and (transform := events.labels.transforms[self._position(events)]):
            raise InputError(
                f"{kind} takes {name!r} as it is, but it was read with transform={transform!r}. Drop that."
            )
        if self.family.holds:
            self._check_density(events, 0.0)

    def _check_density(self, events: Events, predictor: float) -> None:
        values = self._measured(events)
        responses = self.basis.tensor(values)
        density = self.family.log_density(responses, torch.full_like(responses, predictor))
        if (impossible := ~density.isfinite().cpu().numpy()).any():
            raise InputError(
                f"{type(self.family).__name__} gives no finite density to the responses "
                f"{some(np.unique(values[impossible]))} in {self._column_name(events)!r} of "
                f"{self._where(events, impossible)}."
                + f" It takes {self.family.holds}: correct them, or choose another family."
                * bool(self.family.holds)
            )

    def _where(self, events: Events, picked: np.ndarray) -> str:
        """Some of its observations, by subject and by their rows in the user's table."""
        rows = np.flatnonzero(~np.isnan(self.column(events)))[picked]
        subjects = f"subjects {some(events.subjects[np.unique(events.owner[rows])])}"
        if events.source_rows is None:
            return subjects
        found = (
            events.source_rows[rows]
            if events.source_rows.ndim == 1
            else events.source_rows[rows, self._position(events)]
        )
        return f"{subjects}, in row{'s' * (len(found) > 1)} {some(np.sort(found) if found.dtype != object else found)}"

    def _position(self, events: Events) -> int:
        names = events.labels.responses
        if self.label in names:
            return names.index(self.label)
        if self.label is None and len(names) == 1:
            return 0
        wanted = "one response" if self.label is None else f"the response {self.label!r}"
        raise InputError(f"The model has {wanted}, but these events have {some(map(repr, names))}. Read them alike.")

    def _sides(self, events: Events) -> np.ndarray:
        return self.sides(events)[~np.isnan(self.column(events))]

    def _measured(self, events: Events) -> np.ndarray:
        column = self.column(events)
        return column[~np.isnan(column)]

    def _column_name(self, events: Events) -> str:
        return events.labels.responses[0] if self.label is None else self.label
