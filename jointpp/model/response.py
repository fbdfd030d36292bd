"""What was measured at the points."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from jointpp.basis import Basis
from jointpp.data.covariates import Covariate
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.engine.rows import Piece, Rows
from jointpp.errors import InputError, some
from jointpp.model.family import Family, Normal
from jointpp.model.part import Interpolated, Part, padded, ragged

_NOISELESS = 1e-6  # a noise sd this small, relative to the response's own, is on its way to zero


class Response(Part):
    """Responses drawn from `family`, Gaussian noise by default, around the predictor ν(x) + Σ v ψ(x)."""

    kind, symbols = "response", ("v", "nu", "psi")
    lacking = "a group of subjects has no responses, or only ones at the end of their range"

    def __init__(
        self, basis: Basis, components: int, covariates: Sequence[Covariate] = (), family: Family | None = None
    ) -> None:
        super().__init__(basis, components, covariates)
        if not isinstance(family, Family | None):
            raise InputError(f"family must be an instance of a jointpp Family, such as Normal(); got {family!r}.")
        self.family = (Normal() if family is None else family).to(self.mean)

    @property
    def density(self) -> Family:
        return self.family

    def title(self, labels: Labels) -> str:
        return labels.response_axes[0 if self.label is None else labels.responses.index(self.label)]

    def estimates(self) -> dict[str, Tensor]:
        return {self.named(name): value for name, value in self.family.estimates().items()}

    def unit(self) -> float:
        noise = self.family.noise_sd()
        return 1.0 if noise is None else noise.item()

    def column(self, events: Events) -> np.ndarray:
        """This response at each event, with NaN where it is missing."""
        names = events.labels.responses
        if self.label in names:
            return events.measurements[:, names.index(self.label)]
        if self.label is None and len(names) == 1:
            return events.measurements[:, 0]
        wanted = "one response" if self.label is None else f"the response {self.label!r}"
        raise InputError(f"The model has {wanted}, but these events have {some(map(repr, names))}. Read them alike.")

    def observations(self, events: Events) -> tuple[np.ndarray, np.ndarray]:
        measured = ~np.isnan(self.column(events))
        return (events.owner, events.points) if measured.all() else (events.owner[measured], events.points[measured])

    def start(self, events: Events) -> None:
        values = self._measured(events)
        if len(values) < 2 or values.min() == values.max():
            what = f"constant ({values[0]:g})" if len(values) else "missing in every row"
            raise InputError(f"The response {self._column_name(events)!r} is {what}, so there is nothing to model.")
        responses = self.basis.tensor(values)
        level, self.spread = map(float, self.family.initialise(responses))
        density = self.family.log_density(responses, torch.full_like(responses, level))
        if (impossible := ~density.isfinite().cpu().numpy()).any():
            raise InputError(
                f"{type(self.family).__name__} gives no finite density to the responses "
                f"{some(np.unique(values[impossible]))} in {self._column_name(events)!r} of subjects "
                f"{some(events.subjects[np.unique(self.observations(events)[0][impossible])])}."
            )
        self.mean.data.copy_(level * self.basis.one)

    def informing(self, events: Events) -> list[np.ndarray]:
        """Without Gaussian noise, a group whose responses are all lowest, or all highest, has no finite effect."""
        if self.family.noise_sd() is not None:
            return super().informing(events)
        owner, values = self.observations(events)[0], self._measured(events)
        return [np.bincount(owner[values != end], minlength=len(events)) > 0 for end in (values.min(), values.max())]

    def check_bounded(self, events: Events) -> None:
        noise = self.family.noise_sd()
        if noise is not None and noise < _NOISELESS * self.spread:
            spare = (np.bincount(self.observations(events)[0]) - self.components).clip(min=0).sum()
            sparse = spare < self.basis.size * (1 + self.components) + len(self.effects)
            advice = "Check that the response varies within subjects, and is a measurement and not a formula."
            advice = "Subjects have too few responses for so many components." if sparse else advice
            raise Interpolated(
                f"The model reproduces {self._column_name(events)!r} exactly, so its noise goes to zero and the "
                f"likelihood has no maximum. {advice}",
                self.name,
                sparse,
            )

    def sizes(self, events: Events) -> tuple[int, np.ndarray]:
        counts = np.bincount(self.observations(events)[0], minlength=len(events))
        return 0, np.minimum(counts, self.basis.size + 1) if isinstance(self.family, Normal) else counts

    def pieces(self, events: Events, groups: list[np.ndarray]) -> Iterator[Piece]:
        (owner, points), values = self.observations(events), self._measured(events)
        filler = values[0] if len(values) else 0.0  # padding must be a valid response too
        for present, own in ragged(owner, len(events), groups):
            design = padded(self.basis.at(points[own]), present)
            responses = padded(self.basis.tensor(values[own]), present, filler)
            design, responses, weight, level = self.family.condense(design, responses, self.basis.tensor(present))
            rows = Rows(design, design.new_zeros(1), (responses, weight), self.family.quadratic)
            tally = design.new_zeros(len(present), self.width)
            yield Piece([rows], tally, tally[:, 0], level * self.basis.one)

    def draw(self, owner: np.ndarray, points: np.ndarray, coefficients: Tensor, rng: np.random.Generator) -> np.ndarray:
        """A random response at each of these points."""
        return self.family.sample(self.basis.curves_at(coefficients, owner, points), rng).cpu().numpy().astype(float)

    def _measured(self, events: Events) -> np.ndarray:
        column = self.column(events)
        return column[~np.isnan(column)]

    def _column_name(self, events: Events) -> str:
        return events.labels.responses[0] if self.label is None else self.label
