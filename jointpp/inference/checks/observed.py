"""The fit against the plainest summaries of its data: Kaplan-Meier, the counted rate, and the means at planned visits.

Survival and the rate are those of the fitted law of the scores, among the subjects who were being watched. Population
means do not rest on that law, but a forecast from a short history does.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse

from jointpp.data.spells import Spells
from jointpp.data.survival import even_shares
from jointpp.engine.entry import standard_normal_sample
from jointpp.inference.checks.departure import Completed, Departure, two_sided, worst
from jointpp.inference.checks.remedies import Remedy
from jointpp.inference.doubts import Result
from jointpp.inference.outcomes import cell_integrals, gauss_nodes
from jointpp.model.families.student import StudentNoise
from jointpp.model.parts.part import Part
from jointpp.model.parts.process import Process

_FEW = 20  # events in a stretch of time, or values at a visit, below which nothing is tested
_STRETCHES, _CELLS = 6, 24  # of time: for the comparisons, and for the integrals
_PIECES = 16  # of an interval that holds an event
_SUBJECTS, _DRAWS = 600, 256  # over which the law's hazard and rate are averaged
# Departures that matter: in the chance of surviving, relative to the counted rate, and in sds of the response.
_SURVIVAL, _RATE, _MEAN = 0.05, 0.3, 0.1


def observed(data: Completed) -> Departure | None:
    """Return the worst of the three comparisons, with its own statistic."""
    found = [departure for part in data.model.responses for departure in _at_planned_visits(data, part)]
    processes = [part for part in data.model.processes if not part.design.of_past]
    if processes and set(data.model.terminals) <= set(processes):
        edges = np.quantile(data.events.spans(), np.linspace(0, 1, _CELLS // 2 + 1))
        edges = np.union1d(edges, np.linspace(edges[0], edges[-1], _CELLS // 2 + 1))
        spells = Spells.of(data.events)
        spell, start, end = spells.cells(edges, np.empty(0))
        cells = spells.only(spell)._replace(start=start, end=end)
        found += [departure for departure in _of_processes(data, processes, edges, cells) if departure is not None]
    return worst(found)


def _of_processes(
    data: Completed, processes: list[Process], edges: np.ndarray, cells: Spells
) -> Iterator[Departure | None]:
    """Compare each subject's events in each cell with those that the law expects of it, and that its posterior does."""
    events, model = data.events, data.model
    shape, cell = (len(events), len(edges) - 1), np.searchsorted(edges, cells.start, side="right") - 1

    def table(values: np.ndarray) -> np.ndarray:
        return sparse.coo_array((values, (cells.owner, cell)), shape).toarray()

    def counted(owner: np.ndarray, times: np.ndarray) -> np.ndarray:
        at = (np.searchsorted(edges, times) - 1).clip(0, shape[1] - 1)
        return sparse.coo_array((np.ones(len(at)), (owner, at)), shape).toarray()

    ends, ended = _ends(data), np.flatnonzero(model.ended(events))
    cells = cells.cut_to(events.at_risk.entry, ends)
    exposure = table(cells.end - cells.start)
    rates = _rates_under_the_law(data, processes, edges, exposure)
    if model.terminals:
        deaths = counted(ended, ends[ended])
        lawful = np.sum([rates[part] for part in model.terminals], axis=0)
        given_scores = np.sum([table(part.masses(cells, data.coefficients[part])) for part in model.terminals], axis=0)
        yield _survival(data, edges, deaths, lawful, exposure, by_law=True)
        yield _survival(data, edges, deaths, given_scores, exposure, by_law=False)
    if model.intensity in processes and not model.latent.heavy_tailed:
        rows = events.random & (events.points <= ends[events.owner])
        yield _rate(data, edges, counted(events.owner[rows], events.points[rows]), rates[data.intensity])


def _ends(data: Completed) -> np.ndarray:
    """Return when each follow-up ended. An event within an interval gets a time drawn from its subject's hazard."""
    low, ends = data.events.event_free_until, data.events.at_risk.exit
    if not data.model.terminals or not len(vague := np.flatnonzero(low < ends)):
        return ends
    edges = np.linspace(low[vague], ends[vague], _PIECES + 1, axis=1)
    pieces = Spells.first(edges[:, :-1].ravel(), edges[:, 1:].ravel(), np.empty((len(vague) * _PIECES, 0)))
    pieces = pieces._replace(owner=vague.repeat(_PIECES))
    hazards = np.sum([part.masses(pieces, data.coefficients[part]) for part in data.model.terminals], axis=0)
    hazards = hazards.reshape(-1, _PIECES).clip(min=1e-300)
    reached = -np.log1p(even_shares(low[vague], ends[vague]) * np.expm1(-hazards.sum(1)))
    lived = ((reached[:, None] - hazards.cumsum(1)) / hazards + 1).clip(0, 1).mean(1)
    ends[vague] = low[vague] + lived * (ends - low)[vague]
    return ends


def _rates_under_the_law(
    data: Completed, processes: list[Process], edges: np.ndarray, exposure: np.ndarray
) -> dict[Process, np.ndarray]:
    """Return the events that the law expects of each subject in each cell, given only that it is still alive."""
    model, events = data.model, data.events
    precisions, chances = model.latent.precisions_and_chances()
    normal = standard_normal_sample(_DRAWS, len(model.score_names)).to(chances)
    scores, chances = (normal / precisions.sqrt()[:, None, None]).flatten(0, 1), chances.repeat_interleave(len(normal))
    regressors, theta, lengths = model.regressors(events), model.theta(), model.basis.tensor(np.diff(edges))
    # Survival counts from the domain's start under `truncated`, and otherwise from each subject's entry.
    entered = model.basis.tensor(np.maximum.accumulate(exposure > 0, axis=1) | model.truncated)
    found = {part: np.empty(exposure.shape) for part in processes}
    for rows in torch.arange(len(events)).split(_SUBJECTS * _DRAWS // len(scores) // 4 + 1):
        masses = {}
        for part in processes:
            curves = theta[:, model.columns(part)] @ part.design.typical(gauss_nodes(edges).ravel()).T
            of_regressors, of_scores = curves.tensor_split([regressors.shape[1]])
            masses[part] = cell_integrals((regressors[rows] @ of_regressors)[:, None] + scores @ of_scores, lengths)
        hazard = (
            sum((masses[part] for part in model.terminals), 0 * masses[processes[0]]).clamp(max=50)
            * entered[rows, None]
        )
        # The time that each draw can expect to live in each cell, as a share of the cell.
        lived = (hazard - hazard.cumsum(-1)).exp() * (-(-hazard).expm1() / hazard).nan_to_num(1) * chances[:, None]
        for part, mass in masses.items():
            rate = (lived * mass.clamp(max=1e100 if part is model.intensity else 50)).sum(1) / lived.sum(1).clamp(
                min=1e-300
            )
            found[part][rows] = (rate / lengths).cpu().numpy() * exposure[rows]
    return found


def _survival(
    data: Completed, edges: np.ndarray, deaths: np.ndarray, expected: np.ndarray, exposure: np.ndarray, by_law: bool
) -> Departure | None:
    at_risk = exposure.sum(0) / np.diff(edges)
    if deaths.sum() < _FEW or not (is_watched := at_risk >= _FEW).any():
        return None
    weights = is_watched / np.maximum(at_risk, 1)
    seen, fitted = (np.exp(-np.cumsum(events.sum(0) * weights)) for events in (deaths, expected))
    robust = np.square(data.by_unit(np.cumsum((deaths - expected) * weights, axis=1))).sum(0)
    variances = np.maximum(robust, np.cumsum(expected.sum(0) * weights**2))
    at = int(np.abs(seen - fitted).argmax())
    p_value = min(_STRETCHES * two_sided(np.log(seen[at] / fitted[at]), variances[at]), 1)
    source = "under the fitted law of the scores" if by_law else "given the subjects' own scores"
    advice = f"Survival to {edges[at + 1]:.3g} is {fitted[at]:.2f} {source}, and {seen[at]:.2f} by a life table, "
    advice += "which is Kaplan-Meier on a grid of times. "
    if by_law:
        advice += "The scores are not as that law says, so rely on the population means, which do not use it."
        return Departure(fitted[at] - seen[at], _SURVIVAL, p_value, advice)
    advice += "Let the hazard keep its smooth baseline, or use a basis with more knots."
    spoils = Result.SURVIVAL, Result.FORECASTS
    return Departure(fitted[at] - seen[at], _SURVIVAL, p_value, advice, "", (Remedy("finer basis"),), spoils)


def _rate(data: Completed, edges: np.ndarray, counts: np.ndarray, expected: np.ndarray) -> Departure | None:
    stretch = (np.searchsorted(np.linspace(edges[0], edges[-1], _STRETCHES + 1), edges[:-1], side="right") - 1)[:, None]
    counts, expected = (events @ (stretch == np.arange(_STRETCHES)) for events in (counts, expected))
    found = []
    for at in np.flatnonzero(counts.sum(0) >= _FEW):
        seen, fitted, misses = counts[:, at].sum(), expected[:, at].sum(), data.by_unit(counts[:, at] - expected[:, at])
        # The counts' relative variance is taken from the data, and their level from the law.
        p_value = two_sided(math.log(fitted / seen), max(np.sum((misses - misses.mean()) ** 2), seen) / seen**2)
        start, end = np.linspace(edges[0], edges[-1], _STRETCHES + 1)[at : at + 2]
        advice = (
            f"From {start:.3g} to {end:.3g} the fitted law of the scores expects {fitted / seen:.2f} times the "
            f"{data.events.labels.nouns} that were counted. Rely on the population means, which do not use that law, "
            "or give the intensity a 'level'."
        )
        found.append(Departure(fitted / seen - 1, _RATE, p_value, advice))
    return worst(found, every_advice=False)


def _at_planned_visits(data: Completed, part: Part) -> Iterator[Departure]:
    """Yield the visit whose observed mean is furthest from the fitted values of the subjects who were seen there."""
    seen, found = part.observed(data.events), []
    is_planned = data.events.scheduled[seen.rows] & (seen.sides == 0)
    times, visit, sizes = np.unique(seen.points[is_planned], return_inverse=True, return_counts=True)
    if not (sizes >= _FEW).any() or isinstance(part.family, StudentNoise):  # whose wild values decide a mean
        return
    values, fitted = seen.readings[is_planned], part.family.mean(data.predictor(part)).cpu().numpy()[is_planned]
    for at in np.flatnonzero(sizes >= _FEW):
        here = visit == at
        misses = data.by_unit(np.bincount(seen.owner[is_planned][here], (values - fitted)[here], len(data.events)))
        advice = (
            f"At the visit planned for {times[at]:.3g}, the mean of {{}} is {values[here].mean():.3g}, "
            f"where the fit has {fitted[here].mean():.3g} for the same subjects. Give each visit a mean of its own, "
            f"with factor({data.events.labels.point[0]}) in the formula."
        )
        size, p_value = misses.sum() / sizes[at] / values.std(), two_sided(misses.sum(), misses @ misses)
        finer, name = (Remedy("finer basis"),) if part.mean.smooth else (), part.wording(data.events.labels).outcome
        found.append(Departure(size, _MEAN, p_value, advice, name, finer, (Result.MEANS, Result.FORECASTS)))
    yield from filter(None, [worst(found, every_advice=False)])
