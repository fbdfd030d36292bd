"""Resampling a study that has groups with random intercepts, whose variation a resample of subjects would miss."""

from dataclasses import replace

import numpy as np

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.fitting.estimation.objective import Objective
from jointpp.model.joint import JointModel
from jointpp.model.terms.parameters import Key


class Resampler:
    """Draws whole units: the clusters, or else the largest groups of subjects that have intercepts, or the subjects.

    A group that lies within one unit counts as often as that unit. One that crosses units gets a weight of its own.
    """

    def __init__(self, objective: Objective, events: Events) -> None:
        self.objective, self.sampling = objective, objective.sampling
        model, memberships = objective.model, _memberships(objective.model, events)
        of_subjects = [pairs[1] for key, pairs in memberships.items() if model.terms[key].subject]
        if of_subjects and not self.sampling.is_clustered:
            self.sampling = Sampling(self.sampling.weights, min(of_subjects, key=np.max))
        self.members: dict[Key, np.ndarray] = {}  # a subject of each group, or -1 if the group crosses units
        for key, (subjects, groups) in memberships.items():
            member, units = np.full(len(model.terms[key].coefficients), -1), self.sampling.units
            member[groups] = subjects
            member[groups[units[subjects] != units[member[groups]]]] = -1
            self.members[key] = member

    def draw(self, rng: np.random.Generator, wild: bool) -> tuple[Objective, np.ndarray]:
        """Return the objective with its groups weighted as in one resample, and how often each subject counts."""
        counts, model = self.sampling.resampled(rng, wild), self.objective.model.copy()
        for part in model.parts:
            for term in part.random_intercepts:
                member = self.members[part.name, term.name]
                term.counts = np.where(member < 0, rng.exponential(size=len(member)), counts[member])
        return replace(self.objective, model=model), counts


def _memberships(model: JointModel, events: Events) -> dict[Key, np.ndarray]:
    """Return, for each term of random intercepts, a row of subjects and a row of the groups that they are in."""
    found = {}
    for part in model.parts:
        for term in part.random_intercepts:
            if term.subject:
                owner = np.arange(len(events))
                indicators = model.regressors(events)[:, model.layout.regressors.positions([term.columns])]
            else:
                data = part.observed(events)
                owner, indicators = data.owner, term.columns.at(part.sites(events, data, part.design))
            rows, groups = indicators.cpu().numpy().nonzero()
            found[part.name, term.name] = np.stack([owner[rows], groups])
    return found
