"""An event that ends follow-up, such as death."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from jointpp.data.at_risk import Watched
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.data.spells import Spells
from jointpp.data.survival import likely_times
from jointpp.engine.rows import Density, Exponential, Hazard, PartLikelihood, Rows
from jointpp.errors import InputError, counted
from jointpp.model.basis import Basis
from jointpp.model.parts.observations import Observations
from jointpp.model.parts.part import Wording
from jointpp.model.parts.process import Process
from jointpp.model.quadrature.intervals import WithinInterval, interval_rows
from jointpp.model.terms.columns import Sites
from jointpp.model.terms.design import Design
from jointpp.model.terms.term import Names

_LEAST_EVENTS = 5
_EVENTS_AN_EFFECT = 3
_LOOSE = 0.01  # in summed log-likelihood: how far the rows of intervals may fall short of a typical subject's chances


def _is_event(column: str | None) -> bool:
    """Return whether a true/false column's own name can stand for what happened, as "death" can."""
    return str(column).casefold() in ("death", "dropout", "relapse", "recurrence", "failure", "transplant")


class Terminal(Process):
    """One cause of the end of follow-up: a process that stops at its first event, so that its rate is a hazard.

    It has no scores of its own. Links tie it to those of the other parts.
    """

    saved = (*Process.saved, "fades", "truncated", "shape")
    truncated = False  # whether subjects had to survive from the start of the domain in order to enter
    fades = True  # see `Hazard`
    shape: Tensor | None = None  # the coefficients for which the rows of events within intervals are exact, if not flat
    ends_follow_up = True

    def __init__(self, basis: Basis, cause: str) -> None:
        super().__init__("terminal")
        self.names, self.cause = Names("terminal", "log_hazard"), cause
        self.begin_terms(basis, 0)

    def densities(self) -> list[Density | Exponential]:
        """Return the density of the nodes, and that of an event within an interval."""
        return [Hazard(self.fades), WithinInterval()]

    def watched(self, events: Events) -> Watched:
        """Return the time that each subject survived, which under truncation begins with the domain."""
        if not self.truncated and events.last_seen is None:
            return events.watched
        start = np.full(len(events), events.domain.bounds[0, 0]) if self.truncated else events.at_risk.entry
        return events.at_risk.between(start, self._survived_until(events))

    def spells(self, events: Events) -> Spells:
        """Return the same as spells, for a hazard that depends on the past."""
        return super().spells(events).cut_to(events.at_risk.entry, self._survived_until(events))

    def _survived_until(self, events: Events) -> np.ndarray:
        """Return until when each subject was free of this cause.

        If another cause came within an interval, that is its middle. Then the product of the causes' likelihoods is
        the chance of that cause's coming first, but for terms of the second order in the interval's hazards.
        """
        last_seen = events.event_free_until
        return np.where(self.ended(events), last_seen, (last_seen + events.at_risk.exit) / 2)

    def likelihood(self, events: Events, groups: list[np.ndarray]) -> Iterator[PartLikelihood]:
        """Yield the log-likelihood for each of these groups of subjects."""
        entry, exposure = events.at_risk.entry, self.exposure() if self.truncated else None
        is_vague = self.vague(events)
        if is_vague.any():
            design, offset = self.interval_rows(events, self.shape)
        for group, found in zip(groups, super().likelihood(events, groups), strict=True):
            if is_vague[group].any():
                weight = self.basis.tensor(is_vague[group, None])
                found.rows.append(Rows(design[group, None], offset[group, None], (weight,), density=1))
            yield found if exposure is None else found._replace(before_entry=exposure.until(entry[group]))

    def interval_rows(self, events: Events, shape: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return each subject's row for an event within an interval, which is exact for a hazard of this `shape`."""
        exit = events.at_risk.exit
        spells = self.design.spells(events).cut_to(np.where(self.vague(events), events.event_free_until, exit), exit)
        shape = self.basis.tensor(np.zeros(self.design.width)) if shape is None else shape
        return interval_rows(
            self.design, spells.only(spells.end > spells.start), len(events), self.refinement + 1, shape
        )

    def reshape(self, events: Events, typical: Tensor) -> bool:
        """Make the rows of the intervals exact for the `typical` subject's coefficients, if that gains enough.

        Return whether it was done. The batches must then be made again.
        """
        if not self.vague(events).any():
            return False
        weight, values = self.basis.tensor(self.vague(events)), []
        for design, offset in (self.interval_rows(events, shape) for shape in (self.shape, typical)):
            values.append(float(WithinInterval().forward(design @ typical + offset, weight).value.sum()))
        if gains := values[1] - values[0] > _LOOSE:
            self.shape = typical.clone()
        return gains

    def vague(self, events: Events) -> np.ndarray:
        """Return whether each subject's follow-up ended in this cause at a time that is only known within limits."""
        return self.ended(events) & (events.event_free_until < events.at_risk.exit)

    def ended(self, events: Events) -> np.ndarray:
        """Return whether each subject's follow-up ended in this cause."""
        if events.terminal is None:
            return np.zeros(len(events), dtype=bool)
        return (events.terminal == self.cause).to_numpy()

    def observations(self, events: Events) -> Observations:
        """Return the ends of the windows that this cause closed, or for an event within an interval some time there."""
        times = likely_times(events.event_free_until, events.at_risk.exit)
        return Observations.of_events(np.arange(len(events)), times, self.ended(events))

    def dated(self, events: Events) -> Observations:
        """Return the events whose times are known exactly."""
        is_exact = self.ended(events) & ~self.vague(events)
        return Observations.of_events(np.arange(len(events)), events.at_risk.exit, is_exact)

    def sites(self, events: Events, data: Observations, design: Design) -> Sites:
        """Return the sites of the terminal events. Each sees what had been recorded before its time."""
        if not design.of_past:
            return Sites(data.points)
        return design.within(design.spells(events).at(data.owner, data.points), data.points)

    def column(self, labels: Labels) -> str:
        """Return the value of the terminal column that stands for this cause."""
        return self.cause

    def wording(self, labels: Labels) -> Wording:
        """Return how to speak of this cause. One that is only a code goes with its column's name."""
        coded = self.cause.replace(".", "").isdigit() or self.cause.casefold() in ("true", "yes")
        event = f"{labels.terminal} = {self.cause}" if coded else self.cause
        if self.names.label is None and self.cause.casefold() in ("1", "true", "yes") and _is_event(labels.terminal):
            event = str(labels.terminal)
        hazard = f"hazard of {event}"
        return Wording(event, event, f"the log {hazard}", hazard, hazard, True, "a group of subjects has no such event")

    def check_enough(self, events: Events) -> None:
        """Refuse a cause that is too rare for the effects on its hazard to be estimated."""
        count, effects = int(self.ended(events).sum()), len(self.effects)
        if count < (least := max(_LEAST_EVENTS, _EVENTS_AN_EFFECT * effects)):
            raise InputError(
                f"Too few terminal events: {self.wording(events.labels).outcome} has {count}, and a hazard with "
                f"{counted(effects, 'effect')} needs at least {least}. List {self.cause!r} in censored=, merge it with "
                "another cause, or use fewer links or covariates."
            )
