"""What may become of one subject after its history, where that takes simulation: with memory, or a terminal event."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.events import Events
from jointpp.data.spells import Spells
from jointpp.errors import check_fraction
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.memory import Memory
from jointpp.model.part import Part
from jointpp.parallel import progress
from jointpp.prediction.beliefs import beliefs, log_rates
from jointpp.simulation.draw import measuring
from jointpp.simulation.endings import Hazards
from jointpp.simulation.paths import Paths, Visits
from jointpp.simulation.tables import Grid

DRAWS = 1024


@dataclass
class Future:
    """Draws of one subject's curves. Every subject has the same random stream, so none depends on who else is asked."""

    model: JointModel
    position: int
    coefficients: dict[Part, Tensor]  # each (draws, width)
    log_rates: np.ndarray  # (draws, grid), memory aside
    past: Spells
    ended: bool  # whether a terminal event closed its history

    @property
    def known_until(self) -> float:
        return float(self.past.end[-1])

    def hazards(self) -> Hazards:
        return Hazards(self.model, self.coefficients, np.full(DRAWS, self.known_until), self._state(self.known_until))

    def last_moments(self, rng: np.random.Generator) -> np.ndarray:
        """When a terminal event comes in each draw, if ever."""
        if not self.model.terminals:
            return np.full(DRAWS, np.inf)
        return np.full(DRAWS, self.known_until) if self.ended else self.hazards().draw(rng)[0]

    def visits(self, memory: Memory, start: float, ends: np.ndarray, rng: np.random.Generator) -> tuple[Spells, Visits]:
        """The state at `start`, and the visits of each draw after it. The history's scheduled visits are kept."""
        state = self._state(start)._replace(start=np.full(DRAWS, start), end=np.maximum(ends, start))
        planned = self.past.end[:-1][~self.past.happened[:-1]]
        plan = (planned > start) & (planned <= state.end[:, None])
        paths = Paths(memory, Grid.of(self.model.basis), self.log_rates, state)
        missing = np.array([[1 - measured] * 2 for *_, measured in memory.readings])
        measure = (
            measuring(self.model, self.coefficients, missing, self._record, rng) if memory.readings else self._nothing
        )
        return state, paths.run((plan.nonzero()[0], planned[plan.nonzero()[1]]), measure, rng)

    def _nothing(self, owner: np.ndarray, points: np.ndarray, scheduled: np.ndarray) -> np.ndarray:
        return np.hstack([np.full((len(owner), len(self.model.responses)), np.nan), self._record(owner, points)])

    def _state(self, time: float) -> Spells:
        """Just after a time, once for each draw."""
        state = self.past.at(self.past.owner[:1], np.array([time]), after=True)
        return state.only(np.zeros(DRAWS, dtype=int))._replace(owner=np.arange(DRAWS))

    def _record(self, owner: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The varying covariates as the history has them, and after it as it left them."""
        if not self.model.varying_coding:
            return np.empty((len(owner), 0))
        spells = self.past.at(self.past.owner[:1].repeat(len(owner)), points, after=True)
        return spells.values[:, len(self.model.responses) :]


def futures(uncertainty: Uncertainty, events: Events) -> Iterator[Future]:
    yield from progress(_futures(uncertainty, events), "Forecasts", len(events))


def _futures(uncertainty: Uncertainty, events: Events) -> Iterator[Future]:
    model, spells, times = (
        uncertainty.model,
        uncertainty.model.intensity.spells(events),
        Grid.of(uncertainty.model.basis).times,
    )
    curve, design = slice(0, model.basis.size), model.basis.at(times)
    firsts = np.searchsorted(spells.owner, np.arange(len(events) + 1))
    ended = np.any([np.zeros(len(events), dtype=bool), *(part.ended(events) for part in model.terminals)], axis=0)
    for belief in beliefs(uncertainty, events, DRAWS * len(times)):
        draws = belief.draws(DRAWS)
        rates = log_rates(model.intensity, belief.of(curve), draws[..., curve], design).cpu().numpy()
        for at, own, own_rates in zip(belief.subjects.tolist(), draws, rates, strict=True):
            coefficients = {part: own[:, columns] for part, columns in zip(model.parts, model.columns, strict=True)}
            yield Future(
                model, at, coefficients, own_rates, spells.only(np.arange(firsts[at], firsts[at + 1])), ended[at]
            )


def rates_with_memory(future: Future, memory: Memory, points: np.ndarray, tail: float) -> np.ndarray:
    """The rate of events at each point, with its limits: (points, 3).

    Within the history it follows the visits that were seen. After it, it is averaged over those that may come.
    """
    model, later, grid = future.model, points > future.known_until, Grid.of(future.model.basis)
    band, seen = np.empty((len(points), 3)), points[~later]
    spells = future.past.at(future.past.owner[:1].repeat(len(seen)), seen)
    design = torch.cat([model.basis.at(seen), memory.design(spells, seen)], dim=1)
    logs = (future.coefficients[model.intensity] @ design.T).cpu().numpy()
    band[~later] = np.exp(np.quantile(logs, [0.5, tail, 1 - tail], axis=0).T)
    if later.any():
        state, visits = future.visits(
            memory, future.known_until, np.full(DRAWS, points.max()), np.random.default_rng(0)
        )
        path, times = np.arange(DRAWS).repeat(later.sum()), np.tile(points[later], DRAWS)
        windows = np.column_stack([state.start, state.end])
        spells = Spells.between(windows, visits.path, visits.time, ~visits.scheduled, visits.values).at(path, times)
        spells = spells._replace(
            previous=np.where(np.isnan(spells.previous), state.previous[0], spells.previous),
            values=np.where(np.isnan(spells.values), state.values[0], spells.values),
        )
        rates = np.exp(grid.read(future.log_rates, path, times) + memory.effect(spells, times)).reshape(DRAWS, -1)
        middle = np.median(rates, axis=0) if model.latent.heavy_tailed else rates.mean(0)
        band[later] = np.column_stack([middle, *np.quantile(rates, [tail, 1 - tail], axis=0)])
    return band


@torch.no_grad()
def survival(uncertainty: Uncertainty, events: Events, points: np.ndarray, level: float) -> pd.DataFrame:
    """A row for each subject and point, given that the subject reached the end of its history."""
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    names = ["survival", "survival_lower", "survival_upper", *(part.named("incidence") for part in model.terminals)]
    table = np.empty((len(events), len(names), len(points)))
    causes = np.array([part.ended(events) for part in model.terminals])
    for future in futures(uncertainty, events):
        if future.ended:
            incidences = causes[:, future.position, None, None] * (points >= future.known_until)
        else:
            incidences = future.hazards().incidences(points)
        alive = (1 - incidences.sum(0)).clip(0, 1).astype(float)
        table[future.position] = [alive.mean(0), *np.quantile(alive, [tail, 1 - tail], axis=0), *incidences.mean(1)]
    keys = {"subject": events.subjects.repeat(len(points)), "point": np.tile(points, len(events))}
    return pd.DataFrame(keys | {name: table[:, at].ravel() for at, name in enumerate(names)})
