"""The points themselves: visits, bids or places."""

import math
from collections.abc import Sequence

import numpy as np

from jointpp.data.covariates import Covariate
from jointpp.data.domain import Region
from jointpp.data.events import Events
from jointpp.data.labels import Labels
from jointpp.errors import InputError
from jointpp.model.basis import Basis
from jointpp.model.parts.observations import Observations
from jointpp.model.parts.part import Wording
from jointpp.model.parts.process import Process
from jointpp.model.terms.columns import Sites
from jointpp.model.terms.design import Design
from jointpp.model.terms.term import Names


class Intensity(Process):
    """A point process with log intensity μ(x) + Σ u φ(x).

    Calling it at some points gives its mean and its components there.

    Parameters
    ----------
    basis : Basis
        The basis of μ and of the φ. All the parts of a model share one basis object.
    components : int or {"level", "line"}
        The number of components φ, or a random intercept (a log-normal frailty), or a random intercept and slope.
    covariates : sequence, optional
        The covariates that have an effect, as in ``events.coding``.
    """

    saved = (*Process.saved, "most_events")

    def __init__(self, basis: Basis, components: int | str, covariates: Sequence[Covariate] = ()) -> None:
        super().__init__("intensity")
        self.names = Names("intensity", "mu", "u", "phi")
        self.begin_terms(basis, components, covariates)
        self.mean.may_plunge = True
        self.mean.set_level(-math.log(basis.domain.measure))  # one point a subject

    def observations(self, events: Events) -> Observations:
        """Return the points that were not scheduled."""
        random = events.random
        return Observations.of_events(events.owner, events.points, slice(None) if random.all() else random)

    def sites(self, events: Events, data: Observations, design: Design) -> Sites:
        """Return the sites of the unscheduled points. Each sees the spell that it ended, which ties make matter."""
        if not design.of_past:
            return Sites(data.points)
        spells = design.spells(events)
        return design.within(spells.only(spells.happened), spells.end[spells.happened])

    def wording(self, labels: Labels) -> Wording:
        """Return how to speak of the intensity, for data with these labels."""
        if isinstance(domain := self.basis.domain, Region):
            unit = "km²" if domain.crs else "unit area"
        else:
            unit = labels.time_unit[:-1] if labels.time_unit else f"unit of {labels.point[0]}"
        noun = labels.nouns
        lacking = f"a group of subjects has no unscheduled {noun}"
        return Wording(noun, noun, f"the log rate of {noun}", f"{noun} per {unit}", f"rate of {noun}", True, lacking)

    def start(self, events: Events) -> None:
        """Refuse events from which no intensity can be estimated, and set the mean to the overall rate."""
        points = self.observed(events).points
        if not len(points) or (points == points[0]).all():
            raise InputError(
                f"{events.labels.point_axis!r} has under two distinct unscheduled points, so no intensity can be "
                "fitted. If every point was planned, read the events with scheduled='all'."
            )
        if not events.exposures().sum():
            raise InputError("Every window has zero length, so no intensity can be fitted. Check start and end.")
        super().start(events)
        self.most_events = 1000 + 10 * int(np.bincount(events.owner).max())
