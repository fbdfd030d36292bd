"""An event that ends follow-up, such as death."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.engine.rows import Density, Exponential, Hazard, PartLikelihood
from jointpp.errors import InputError, counted
from jointpp.model.basis import Basis
from jointpp.model.parts.observations import Observations
from jointpp.model.parts.part import Wording
from jointpp.model.parts.process import Process
from jointpp.model.terms.columns import Sites
from jointpp.model.terms.design import Design
from jointpp.model.terms.term import Names

_LEAST_EVENTS = 5
_EVENTS_AN_EFFECT = 3


def _is_event(column: str | None) -> bool:
    """Return whether a true/false column's own name can stand for what happened, as "death" can."""
    return str(column).casefold() in ("death", "dropout", "relapse", "recurrence", "failure", "transplant")


class Terminal(Process):
    """One cause of the end of follow-up: a process that stops at its first event, so that its rate is a hazard.

    It has no scores of its own. Links tie it to those of the other parts.
    """

    saved = (*Process.saved, "fades", "truncated")
    truncated = False  # whether subjects had to survive from the start of the domain in order to enter
    fades = True  # see `Hazard`
    ends_follow_up = True

    def __init__(self, basis: Basis, cause: str) -> None:
        super().__init__("terminal")
        self.names, self.cause = Names("terminal", "log_hazard"), cause
        self.begin_terms(basis, 0)

    def densities(self) -> list[Density | Exponential]:
        """Return the one density that the nodes have."""
        return [Hazard(self.fades)]

    def row_counts(self, events: Events) -> tuple[np.ndarray | int, np.ndarray]:
        """Return how many nodes each subject shares with the others, and how many it has of its own."""
        return super().row_counts(self._at_risk(events))

    def likelihood(self, events: Events, groups: list[np.ndarray]) -> Iterator[PartLikelihood]:
        """Yield the log-likelihood for each of these groups of subjects."""
        entry, exposure = events.spans()[:, 0], self.exposure() if self.truncated else None
        for group, own in zip(groups, super().likelihood(self._at_risk(events), groups), strict=True):
            yield own if exposure is None else own._replace(before_entry=exposure.until(entry[group]))

    def _at_risk(self, events: Events) -> Events:
        """Return the events with the windows over which the hazard is integrated."""
        if not self.truncated:
            return events
        return replace(
            events, windows=np.column_stack([np.full(len(events), events.domain.bounds[0, 0]), events.spans()[:, 1]])
        )

    def ended(self, events: Events) -> np.ndarray:
        """Return whether each subject's follow-up ended in this cause."""
        if events.terminal is None:
            return np.zeros(len(events), dtype=bool)
        return (events.terminal == self.cause).to_numpy()

    def observations(self, events: Events) -> Observations:
        """Return the ends of the windows that this cause closed."""
        return Observations.of_events(np.arange(len(events)), events.spans()[:, 1], self.ended(events))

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
