"""The one forecaster of processes in time: what may become of subjects after their history.

Each subject's coefficients are drawn from what is known of them. The rate of any process is then integrated for each
draw, or the visits are simulated if they depend on the past. Every subject has the same random numbers, so no
forecast depends on who else is asked about.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from jointpp.data.at_risk import AtRisk
from jointpp.data.events import Events
from jointpp.data.interruptions import Interruptions, Timeline
from jointpp.data.spells import Spells
from jointpp.inference.outcomes import cell_integrals, gauss_nodes
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process
from jointpp.model.simulation.grid import Grid
from jointpp.model.simulation.measuring import measuring
from jointpp.model.simulation.paths import Rate, Visits, follow
from jointpp.model.terms.columns import Sites
from jointpp.progress import progress
from jointpp.questions.forecasts.beliefs import Belief, beliefs
from jointpp.questions.forecasts.ceiling import headroom, restrained

DRAWS = 1024
_CERTAIN = 1e3  # an integrated hazard that nobody survives


class Futures:
    """Draws of the coefficients of a few subjects, with the spells of their histories."""

    def __init__(self, model: JointModel, belief: Belief, spells: Spells, ended: np.ndarray) -> None:
        self.model, self.belief, self.spells = model, belief, spells
        self.subjects = belief.subjects.cpu().numpy()  # their positions among all the subjects
        self.ended = ended[self.subjects]  # whether a terminal event closed the history
        self.last_spell = spells.only(np.searchsorted(spells.owner, self.subjects, side="right") - 1)
        self.known_until = self.last_spell.end
        self.windows = np.column_stack([spells.start[np.searchsorted(spells.owner, self.subjects)], self.known_until])
        self.draws = belief.draws(DRAWS)

    def design_at(self, part: Part, times: np.ndarray) -> Tensor:
        """Return a part's design matrix at each subject's times: (subjects, times, width).

        Whatever the subject's last visit recorded stays in force.
        """
        states = self.last_spell.only(np.arange(len(times)).repeat(times[0].size))
        sites = part.design.on_schedule(part.design.within(states, times.ravel()))
        return part.design.at(sites).unflatten(0, (len(times), -1))

    def masses(self, hazard: Process, edges: np.ndarray) -> Tensor:
        """Return each draw's integral of a hazard between each subject's edges: (subjects, draws, cells)."""
        logs = self.draws[..., self.model.columns(hazard)] @ self.design_at(hazard, gauss_nodes(edges)).mT
        return cell_integrals(logs, self.model.basis.tensor(np.diff(edges))[:, None])

    def hazards(self, edges: np.ndarray) -> Tensor:
        """Return each cause's hazard integrated over the cells after the history: (causes, subjects, draws, cells)."""
        after = np.maximum(edges, self.known_until[:, None])
        return torch.stack([self.masses(part, after).clamp_(max=_CERTAIN) for part in self.model.terminals])

    def ends(self, edges: np.ndarray, periods: AtRisk) -> np.ndarray:
        """Draw when a terminal event comes, or give the last edge if none does: (subjects, draws).

        It cannot come in a gap between these periods.
        """
        if not self.model.terminals:
            return np.full((len(self.subjects), DRAWS), edges[-1])
        (owner, gaps), at_risk = periods.gaps(), np.ones((len(periods), len(edges) - 1))
        np.subtract.at(at_risk, owner, np.diff(edges.clip(gaps[:, :1], gaps[:, 1:])) / np.diff(edges))
        hazards = self.hazards(edges).sum(0).cpu().numpy() * at_risk.clip(min=0)[:, None]
        # The levels that the cumulative hazard must reach are even quantiles of an exponential, in a fixed order.
        levels = -np.log((np.random.default_rng(0).permutation(DRAWS) + 0.5) / DRAWS)[:, None]
        survived = ((levels - hazards.cumsum(-1)) / np.maximum(hazards, 1e-300) + 1).clip(0, 1)
        lengths = np.diff(np.maximum(edges, self.known_until[:, None]))[:, None] * ~self.ended[:, None, None]
        return np.minimum(self.known_until[:, None] + (survived * lengths).sum(-1), edges[-1])

    def history(self, subject: int, times: np.ndarray, after: bool = False) -> Spells:
        """Return the spell that one of these subjects was in just before each time, or just `after` it."""
        spells = self._spells_of(subject)
        return spells.at(spells.owner[:1].repeat(len(times)), times, after)

    def visits(self, subject: int, start: float, ends: np.ndarray) -> tuple[Rate, Spells, Visits]:
        """Simulate one subject's visits in each draw, from `start` to that draw's end, keeping its scheduled visits.

        Return the rate that they follow, the state at the start, and the visits.
        """
        model, rng, paths = self.model, np.random.default_rng(0), np.arange(DRAWS)
        assert model.intensity is not None
        state = self.history(subject, np.full(DRAWS, start), after=True)
        state = state._replace(owner=paths, start=np.full(DRAWS, start), end=np.maximum(ends, start))

        def record(owner: np.ndarray, times: np.ndarray) -> np.ndarray:
            """Return the varying covariates as the history has them, and after it as it left them."""
            if not model.layout.varying:
                return np.empty((len(owner), 0))
            return self.history(subject, times, after=True).values[:, len(model.responses) :]

        def without_responses(owner: np.ndarray, times: np.ndarray, _: np.ndarray) -> np.ndarray:
            return np.hstack([np.full((len(owner), len(model.responses)), np.nan), record(owner, times)])

        missing = np.array([[1 - part.measured_share] * 2 for part in model.responses])
        with_responses = measuring(model, model.by_part(self.draws[subject]), missing, record, rng)
        measure = with_responses if model.intensity.design.needs_readings else without_responses
        rate = self._rate(model.intensity, subject)
        return rate, state, follow([rate], state, self._plan(subject, state), measure, rng).visits

    def _plan(self, subject: int, state: Spells) -> Timeline:
        """Return the scheduled visits and the changes of covariates that a subject's history has within each draw."""
        past = self._spells_of(subject)
        begun = past.only(np.arange(1, len(past.owner)))  # each by what ended the spell before it
        ahead = (begun.start > state.start[:, None]) & (begun.start <= state.end[:, None])
        path, visit = np.nonzero(ahead & (past.visited & ~past.happened)[:-1])
        changed, change = np.nonzero(ahead & ~past.visited[:-1])
        changes = Interruptions.of_changes(
            changed, begun.start[change], begun.values[change, len(self.model.responses) :]
        )
        return Timeline.of(path, begun.start[visit], np.full((len(path), past.values.shape[1]), np.nan), changes)

    def _rate(self, process: Process, subject: int) -> Rate:
        """Return one subject's rate in each draw. The effects of the past are at their estimates in all the draws."""
        design, columns = process.design, self.model.columns(process)
        times, belief = Grid.of(design).times, Belief(*(field[subject, None] for field in self.belief)).of(columns)
        room = headroom(process, belief, times[None], self.windows[subject, None])
        on_grid, draws = design.typical(times)[:, design.of_point], self.draws[subject, None, :, columns]
        table = restrained(belief.of(design.of_point), draws[..., design.of_point], on_grid, room)
        return Rate(process, self.belief.typical[subject, columns].expand(DRAWS, -1), table[0].cpu().numpy())

    def _spells_of(self, subject: int) -> Spells:
        return self.spells.only(np.arange(*np.searchsorted(self.spells.owner, self.subjects[subject] + np.arange(2))))


def futures(
    uncertainty: Uncertainty, events: Events, cells: int, for_counts: JointModel | None = None
) -> Iterator[Futures]:
    """Yield the subjects' futures in groups that are small enough to integrate over this many cells.

    A forecast of counts gives the model, continued as far as it needs, as `for_counts`.
    """
    model = for_counts or uncertainty.model
    spells = Spells.of(events, model.layout.varying)
    ended = model.ended(events)
    for belief in progress(beliefs(uncertainty, events, DRAWS * cells, for_counts is not None), "batch"):
        yield Futures(model, belief, spells, ended)


def rates_with_memory(group: Futures, subject: int, sites: Sites, tail: float) -> np.ndarray:
    """Return one subject's rate of visits at each point, with its two limits: (points, 3).

    Within the history the rate follows the visits that were seen. After it, it is averaged over those that may come.
    """
    model, points, later = group.model, sites.points, sites.points > group.known_until[subject]
    assert model.intensity is not None
    design, band = model.intensity.design, np.empty((len(points), 3))
    seen = design.at(
        design.within(group.history(subject, points[~later]), points[~later]).with_stated(sites.only(~later))
    )
    draws = group.draws[subject, :, model.columns(model.intensity)]
    logs = (draws @ seen.T).cpu().numpy()
    band[~later] = np.exp(np.quantile(logs, [0.5, tail, 1 - tail], axis=0).T)
    if not later.any():
        return band

    rate, state, visits = group.visits(subject, group.known_until[subject], np.full(DRAWS, points.max()))
    path, times = np.arange(DRAWS).repeat(later.sum()), np.tile(points[later], DRAWS)
    windows = np.column_stack([state.start, state.end])
    spells = Spells.between(windows, visits.path, visits.time, ~visits.scheduled, visits.values).at(path, times)
    spells = spells._replace(
        previous=np.where(np.isnan(spells.previous), state.previous[0], spells.previous),
        values=np.where(np.isnan(spells.values), state.values[0], spells.values),
    )
    of_past = group.belief.typical[subject, model.columns(model.intensity)][design.of_point.stop :]
    future = design.within(spells, times)
    recalled = design.at(future, design.of_past) @ of_past
    if sites.covariates:
        stated = future.with_stated(sites.only(later))
        recalled += design.predictor(draws, path, stated) - design.predictor(draws, path, future)
    rates = np.exp(rate.grid.read(rate.log_rates, path, times) + recalled.cpu().numpy()).reshape(DRAWS, -1)
    middle = np.median(rates, axis=0) if model.latent.heavy_tailed else rates.mean(0)
    band[later] = np.column_stack([middle, *np.quantile(rates, [tail, 1 - tail], axis=0)])
    return band
