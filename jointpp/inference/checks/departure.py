"""What the checks work on, and what each gives back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
import torch
from scipy import sparse
from torch import Tensor

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.data.spells import Spells
from jointpp.engine.entry import Entrants
from jointpp.engine.rows import Batch, gather
from jointpp.inference.checks.remedies import Remedy
from jointpp.inference.doubts import Result
from jointpp.model.joint import JointModel
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.part import Part

LEVEL = 0.005  # of each check, so that all together fail under one correct model in twenty-five


class Departure(NamedTuple):
    """A departure from the model. It fails if it is both significant and larger than `matters`."""

    statistic: float
    matters: float
    p_value: float
    advice: str
    about: str = ""  # the response that stands for {} in the advice
    remedies: tuple[Remedy, ...] = ()  # that may mend it, the likeliest first
    spoils: tuple[Result, ...] = ()  # the results that it puts in doubt, if not the usual ones for its check
    others: tuple["Departure", ...] = ()  # further departures that fail the same check
    named_advice: str = ""  # the advice with a subject's id, for a fit that may name its subjects

    def choices(self) -> list[tuple[Remedy, ...]]:
        """Return the remedies of each departure that this one stands for."""
        return [departure.remedies for departure in (self, *self.others)]

    @property
    def failed(self) -> bool:
        return self.p_value < LEVEL and abs(self.statistic) > self.matters


def worst(departures: list[Departure], every_advice: bool = True) -> Departure | None:
    """Return one departure for several, with Bonferroni's correction, and perhaps with the advice of all that fail."""
    corrected = [departure._replace(p_value=min(departure.p_value * len(departures), 1)) for departure in departures]
    ranked = sorted(corrected, key=lambda departure: (not departure.failed, departure.p_value))
    if not every_advice:
        return next(iter(ranked), None)
    failed = [departure for departure in ranked if departure.failed]

    def joined(texts: list[str]) -> str:
        about = {text: [one.about for one, other in zip(failed, texts, strict=True) if other == text] for text in texts}
        return " ".join(
            text.replace("{}", " and of ".join(names)) if any(names) else text for text, names in about.items()
        )

    if not ranked:
        return None
    return ranked[0]._replace(
        advice=joined([departure.advice for departure in failed]),
        named_advice=joined([departure.named_advice or departure.advice for departure in failed]),
        spoils=tuple(result for departure in failed for result in departure.spoils),
        others=tuple(failed[1:]),
    )


def two_sided(total: float, variance: float) -> float:
    """Return the p-value of a sum that should be zero."""
    return float(2 * scipy.stats.norm.sf(abs(total) / np.sqrt(variance))) if variance > 0 else 1.0


class Completed(NamedTuple):
    """Events, with one draw of every subject's scores from their posterior."""

    model: JointModel
    events: Events
    standard: np.ndarray  # (n, p): e √w, which is standard normal under the model
    coefficients: dict[Part, Tensor]
    selection: np.ndarray  # what `standard` leaves out: how far surviving to entry moves the expected scores

    @classmethod
    @torch.no_grad()
    def of(cls, model: JointModel, events: Events, batches: list[Batch], rng: np.random.Generator) -> "Completed":
        """Draw the scores of the subjects in these batches."""
        posterior = model.posterior(batches)
        subjects, tensor = torch.arange(len(events)), model.basis.tensor
        gaussian = (posterior.weight.cumsum(1)[:, :-1] < tensor(rng.random((len(events), 1)))).sum(1)
        mean = (posterior.mode + posterior.shift)[subjects, gaussian]
        root = torch.linalg.cholesky_ex(posterior.covariance[subjects, gaussian]).L
        e = mean + (root @ tensor(rng.standard_normal((*mean.shape, 1))))[..., 0]
        expected = 0 * e
        if model.truncated:  # the survivors' scores do not average zero
            entrants = [Entrants(batch, model.theta(), model.slots(), model.latent) for batch in batches]
            expected = gather(batches, [entrant.mean() for entrant in entrants])
        scale = posterior.precision[subjects, gaussian, None].sqrt()
        standard, shift = ((scores * scale).cpu().numpy() for scores in (e - expected, expected))
        return cls(model, events, standard, model.coefficients(events, e), shift)

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        """Return the sums of the subjects' values over the independent units, whose squares estimate a variance."""
        return Sampling.of(replace(self.events, sampling_weights=None)).by_unit(values)

    def by_cell(self, values: np.ndarray, owner: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sum of some standard residuals in each cell, and its variance if clusters share theirs."""
        sums = sparse.coo_array((values, (owner, cell)), (len(self.events), cell.max() + 1)).toarray()
        squares = np.bincount(cell, values**2) if self.events.clusters is None else np.square(self.by_unit(sums)).sum(0)
        return sums.sum(0), np.maximum(squares, np.bincount(cell))

    def predictor(self, part: Part) -> Tensor:
        """Return a part's predictor at each of its observations."""
        data = part.observed(self.events)
        return part.design.predictor(self.coefficients[part], data.owner, part.sites(self.events, data, part.design))

    def residuals(self, part: Part) -> np.ndarray:
        """Return the `slopes`, scaled to a mean square of one."""
        slopes = self.slopes(part)
        return slopes / max(np.sqrt(np.mean(slopes**2)), 1e-300) if len(slopes) else slopes

    def slopes(self, part: Part) -> np.ndarray:
        """Return the slope of each observation's log density in its predictor."""
        data, tensor = part.observed(self.events), self.model.basis.tensor
        inputs, sides = (self.predictor(part)[None], tensor(data.values[None])), tensor(data.sides)
        slopes = part.family(
            *inputs, torch.ones_like(inputs[0]), *(tensor(column[None]) for column in data.columns)
        ).first[0]
        if sides.any():
            slopes = slopes.where(sides == 0, part.densities()[1].forward(*inputs, sides).first[0])  # type: ignore[call-arg]
        return slopes.detach().cpu().numpy()

    def residuals_by_visit(self) -> np.ndarray:
        """Return `residuals` with a row for each event and a column for each response, and NaN where one is missing."""
        columns = [
            part.observed(self.events).by_row(self.residuals(part), self.events) for part in self.model.responses
        ]
        return np.column_stack([np.empty((len(self.events.owner), 0)), *columns])

    @property
    def intensity(self) -> Intensity:
        """The model's intensity, for the checks that only run when there is one."""
        assert self.model.intensity is not None
        return self.model.intensity

    def masses(self, spells: Spells) -> np.ndarray:
        """Return the number of events that is expected in each spell."""
        return self.intensity.masses(spells, self.coefficients[self.intensity])
