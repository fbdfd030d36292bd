"""The unscheduled events that are to come, in each draw of some subjects' coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from jointpp.data.at_risk import AtRisk
from jointpp.data.domain import Region
from jointpp.data.domain.interval import gauss_lobatto
from jointpp.data.events import Events
from jointpp.data.maps import check_mapped
from jointpp.inference.outcomes import cell_edges
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.part import Part
from jointpp.model.ragged import padded, ragged
from jointpp.questions.areas import maps_of
from jointpp.questions.forecasts.beliefs import ALONE, Belief, beliefs
from jointpp.questions.forecasts.ceiling import headroom, is_cut_down, mean_exponential, restrained
from jointpp.questions.forecasts.futures import DRAWS, Futures, futures


class Coming(NamedTuple):
    """What may come of some subjects, as places at which each draw expects so many events.

    The places are quadrature nodes, at which the events are then Poisson. If the events depend on the past they are
    simulated instead, for one subject, and the places are those of the events.
    """

    subjects: np.ndarray  # their positions among all the subjects
    masses: Tensor  # (subjects, draws, places)
    predictors: list[Tensor]  # of each response that was asked for, in the same shape
    variances: list[Tensor]  # that the random intercepts of new groups of visits or places add to those predictors
    correction: np.ndarray  # (subjects,): the exact mean of the rate's integral over that of the draws
    is_cut: np.ndarray  # (subjects,): whether the rate is mostly the ceiling's
    readings: list[np.ndarray] | None = None  # at each simulated event in turn, the value that was drawn, or NaN


@dataclass(frozen=True)
class Forecaster:
    """Gives what is coming, under the `model` of the `uncertainty` or its continuation.

    `responses` has the positions of those that are wanted, each with whether its mean is an exponential.
    """

    uncertainty: Uncertainty
    model: JointModel
    responses: dict[int, bool]

    @property
    def intensity(self) -> Intensity:
        assert self.model.intensity is not None
        return self.model.intensity

    @property
    def parts(self) -> list[Part]:
        """The intensity, and the responses that are wanted."""
        return [self.intensity, *(self.model.responses[at] for at in self.responses)]

    def coming(self, events: Events, periods: AtRisk | None) -> Iterator[Coming]:
        """Yield what is to come in each subject's periods, or in the plane in its window."""
        if periods is None:
            yield from self._in_plane(events)
            return
        exposure, reach = self.intensity.exposure(), self.intensity.design.basis.domain.bounds[0]
        edges = np.unique(np.concatenate([exposure.edges, *(part.design.breaks() for part in self.parts)]))
        edges, of_hazards = _around(edges, periods), cell_edges(self.model, reach)
        of_hazards = of_hazards[: np.searchsorted(of_hazards, periods.end.max()) + 2]
        maps = maps_of([*self.parts, *self.model.terminals])
        asked = np.unique(exposure.points.clip(periods.start.min(), periods.end.max()))
        check_mapped(maps, asked, "that the forecast needs", "Forecast less far, or refit with a longer calendar.")
        nodes = len(edges) * (exposure.order + 1) * int(np.bincount(periods.owner).max()) * len(self.parts)
        for group in futures(self.uncertainty, events, nodes + len(of_hazards) * len(self.model.terminals), self.model):
            of_group = periods[group.subjects]
            ends = group.ends(of_hazards, of_group)
            times, weights = _rule(of_group, edges, exposure.order)
            designs = [part.at_unplanned(group.design_at(part, times)) for part in self.parts]
            coming = self._integrated(group.belief, group.draws, designs, times, weights, group.windows)
            coming = coming._replace(is_cut=coming.is_cut & ~group.ended)
            if self.intensity.design.of_past:
                yield from (
                    self._simulated(group, at, of_group[at : at + 1], ends[at], coming) for at in range(len(ends))
                )
                continue
            if self.model.terminals:
                coming.masses.mul_(torch.as_tensor(times[:, None] < ends[..., None]).to(group.draws))
            yield coming

    def _in_plane(self, events: Events) -> Iterator[Coming]:
        exposure, region, designs = self.intensity.exposure(), events.domain, list[Tensor]()
        assert isinstance(region, Region)
        cost = DRAWS * exposure.size * len(self.parts) if events.windows is None else ALONE
        for belief in beliefs(self.uncertainty, events, cost, for_counts=True):
            if not designs or events.windows is not None:
                window = None if events.windows is None else events.windows[int(belief.subjects[0])]
                points, weights = exposure.in_window(region, window)
                maps = maps_of(self.parts)
                check_mapped(maps, points, "that the forecast needs", "Give the subjects windows within the map.")
                designs = [part.at_unplanned(part.design.typical(points)) for part in self.parts]
            yield self._integrated(belief, belief.draws(DRAWS), designs, points, weights, None)

    def _room(self, at: int, belief: Belief, points: np.ndarray, windows: np.ndarray | None) -> Tensor | None:
        """Return the `headroom` of one of the `parts`, which has a ceiling only if its mean is an exponential."""
        part, is_exponential = self.parts[at], [True, *self.responses.values()][at]
        return headroom(part, belief.of(self.model.columns(part)), points, windows) if is_exponential else None

    def _integrated(
        self,
        belief: Belief,
        draws: Tensor,
        designs: list[Tensor],
        points: np.ndarray,
        weights: np.ndarray,
        windows: np.ndarray | None,
    ) -> Coming:
        """Return what is coming at these nodes. The draws miss some of a long tail, so their mean is corrected."""
        rooms = [self._room(at, belief, points, windows) for at in range(len(self.parts))]
        log_rates, *predictors = (
            restrained(belief.of(columns), draws[..., columns], design, room)
            for columns, design, room in zip(map(self.model.columns, self.parts), designs, rooms, strict=True)
        )
        lengths, correction = self.model.basis.tensor(weights).unsqueeze(-2), draws.new_ones(len(draws))
        masses = log_rates.exp_().mul_(lengths)
        if rooms[0] is not None:
            exact = mean_exponential(belief.of(self.model.columns(self.intensity)), designs[0], rooms[0]) * lengths
            correction = (exact.sum((1, 2)) / masses.sum(2).mean(1)).nan_to_num(1, 1)
        subjects, is_cut = belief.subjects.cpu().numpy(), is_cut_down(rooms[0], weights)
        variances = [
            part.variance_of_new_groups(design).unsqueeze(-2).expand_as(masses)
            for part, design in zip(self.parts[1:], designs[1:], strict=True)
        ]
        facts = correction.cpu().numpy(), np.broadcast_to(is_cut, len(subjects))
        return Coming(subjects, masses, predictors, variances, *facts)

    def _simulated(self, group: Futures, subject: int, periods: AtRisk, ends: np.ndarray, at_nodes: Coming) -> Coming:
        start = periods.start[0]
        *_, visits = group.visits(subject, min(start, group.known_until[subject]), ends.clip(max=periods.end[-1]))
        counted = ~visits.scheduled & (visits.time > start) & periods.contains(0 * visits.path, visits.time)
        filled, rows = next(ragged(visits.path[counted], DRAWS, [np.arange(DRAWS)]))
        rows = np.flatnonzero(counted)[rows]
        # Each event is a case of its own, with one draw and one point.
        path, times = visits.path[rows], visits.time[rows]
        cases = Belief(*(field[subject].expand(len(rows), *field.shape[1:]) for field in group.belief))
        predictors, variances = [], []
        for at, part in enumerate(self.parts[1:], 1):
            sites = part.design.on_schedule(part.design.within(group.history(subject, times, after=True), times))
            columns, room = self.model.columns(part), self._room(at, cases, times[:, None], group.windows[[subject]])
            draws, design = group.draws[subject, path, None, columns], part.at_unplanned(part.design.at(sites))[:, None]
            found = restrained(cases.of(columns), draws, design, room)
            predictors.append(padded(found.flatten(), filled)[None])
            variances.append(padded(part.variance_of_new_groups(design).flatten(), filled)[None])
        readings = [visits.values[rows, at] for at in self.responses]
        facts = at_nodes.correction[[subject]], at_nodes.is_cut[[subject]]
        return Coming(
            group.subjects[[subject]], self.model.basis.tensor(filled)[None], predictors, variances, *facts, readings
        )


def _around(edges: np.ndarray, periods: AtRisk) -> np.ndarray:
    """Return the edges of the cells that these periods reach into, which are at least one."""
    first = min(np.searchsorted(edges, periods.start.min(), side="right"), len(edges) - 1) - 1
    return edges[first : max(np.searchsorted(edges, periods.end.max()), first + 1) + 1]


def _rule(periods: AtRisk, edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each subject's nodes and weights, (subjects, nodes), in these cells as far as its periods cover them."""
    filled, _ = next(ragged(periods.owner, len(periods), [np.arange(len(periods))]))
    limits = np.tile(periods.entry[:, None], (2, 1, filled.shape[1]))
    limits[:, filled] = periods.start, periods.end
    cut = _around(edges, periods).clip(*limits[..., None])
    times, weights = gauss_lobatto(cut[..., :-1], cut[..., 1:], order)
    return times.reshape(len(periods), -1), weights.reshape(len(periods), -1)
