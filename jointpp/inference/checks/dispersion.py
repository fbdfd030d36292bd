"""Checks that counts vary as much as the model says: of each subject, and in the plane of each small cell."""

import numpy as np
import scipy
import torch

from jointpp.data.domain import Region
from jointpp.inference.checks.departure import Completed, Departure, two_sided
from jointpp.inference.checks.remedies import Remedy
from jointpp.inference.residuals import plot_masses
from jointpp.model.quadrature.map_rule import map_rule
from jointpp.model.simulation.draw import draw_subjects

_EXCESS_VARIANCE = 0.25  # as a share of Poisson's
_EXCESS_PAIRS = 0.25
_SIMULATIONS = 19  # of all the subjects' rates, which tell too wide a spread from too narrow a one
_RICHER: tuple[Remedy, ...] = Remedy("component", "intensity"), Remedy("finer basis")
_MAP_NODES = 2**14  # which give each cell some forty
_CELLS, _WINDOW_CELLS = 20, 10  # along each axis of the region, and of a window


def counts(data: Completed, rng: np.random.Generator) -> Departure:
    """The statistic is how far the counts' variance exceeds their expectation, as a share of it."""
    events, intensity = data.events, data.intensity
    expected = intensity.expected(events, data.coefficients[intensity][:, None])[:, 0].cpu().numpy()
    observed = np.bincount(events.owner[events.random], minlength=len(events))
    excess = (observed - expected) ** 2 - expected
    p_value = two_sided(excess.sum(), max(np.sum(data.by_unit(excess) ** 2), np.sum(2 * expected**2 + expected)))
    lead = f"{events.labels.subject_nouns.capitalize()} vary in their numbers of {events.labels.nouns}"
    remedies: tuple[Remedy, ...]
    found = Departure(excess.sum() / expected.sum(), _EXCESS_VARIANCE, p_value, "")
    if not found.failed:
        return found
    if excess.sum() > 0 and (shape := _other_shape(data, observed, rng)):
        advice, remedies = shape, ()
    elif excess.sum() > 0:
        advice, remedies = f"{lead} more than the model allows. Give the intensity more components.", _RICHER[:1]
    else:
        advice = f"{lead} less than chance allows. Mark planned visits with scheduled="
        advice += ", or fit with memory='gap'." if events.domain.dimension == 1 else "."
        remedies = (Remedy("gap"),) if events.domain.dimension == 1 else ()
    return found._replace(advice=advice, remedies=remedies)


def _other_shape(data: Completed, observed: np.ndarray, rng: np.random.Generator) -> str:
    """Return advice if the counts vary clearly less than in most simulations of the model, and otherwise nothing."""
    labels, intensity = data.events.labels, data.intensity
    drawn = torch.stack([draw_subjects(data.model, data.events, rng)[1][intensity] for _ in range(_SIMULATIONS)], dim=1)
    rates = intensity.expected(data.events, drawn).cpu().numpy()
    variance, idle = np.median(rates.var(0) + rates.mean(0)), np.exp(-rates).mean()
    if not variance > (1 + _EXCESS_VARIANCE) * observed.var():
        return ""
    return (
        f"The spread of the rates among {labels.subject_nouns} has another shape than the model's, which has too long "
        f"a tail of high rates. The counts' variance is {observed.var():.3g} in the data and {variance:.3g} in the "
        f"model, and the shares with no unplanned {labels.noun} are {np.mean(observed == 0):.0%} and {idle:.0%}. "
        "More components will not mend that. Add a covariate that tells apart the "
        f"{labels.subject_nouns} who have few {labels.nouns} or none, or fit them apart."
    )


def clustering(data: Completed) -> Departure:
    """The statistic is the excess of pairs of one subject's points in one small cell, as a share of those expected."""
    observed, expected = _in_region(data) if data.events.windows is None else _in_windows(data)
    excess, pairs = ((observed - expected) ** 2 - observed).sum(1), np.sum(expected**2)
    nouns = data.events.labels.nouns.capitalize()
    if excess.sum() > 0:
        advice = (
            f"{nouns} cluster more than the fitted intensities explain, which inflates their variation. Use a finer "
            f"basis, with more centres or knots{', or more intensity components' if len(excess) > 1 else ''}; or merge "
            "duplicates of one event."
        )
    else:
        advice = (
            f"{nouns} keep apart more than chance allows, which hides variation in their rate. No option models that."
        )
    # A Poisson count's term has the variance 2 m² and the third moment 4 m² + 8 m³, for its mean m. The replicates' own
    # spread would not do for a variance: one swarm raises it as much as it raises the sum.
    skewness = np.sum(4 * expected**2 + 8 * expected**3) / (2 * pairs) ** 1.5
    null = scipy.stats.pearson3(skewness, scale=np.sqrt(2 * pairs))
    p_value, named = min(2 * null.sf(excess.sum()), 2 * null.cdf(excess.sum()), 1), ""
    if len(excess) > 1 and excess.max() > excess.sum() / 2 > 0:
        worst = data.events.subjects[excess.argmax()]
        named = f"{advice} Most of the excess is in {data.events.labels.subject} {worst}."
    remedies = () if excess.sum() <= 0 else _RICHER if len(excess) > 1 else _RICHER[1:]
    return Departure(excess.sum() / pairs, _EXCESS_PAIRS, p_value, advice, remedies=remedies, named_advice=named)


def _in_region(data: Completed) -> tuple[np.ndarray, np.ndarray]:
    """The observed and expected counts, (subjects, cells)."""
    events, basis = data.events, data.model.basis
    edges = [np.linspace(low, high, _CELLS + 1) for low, high in events.domain.bounds]

    def cell_of(points: np.ndarray) -> np.ndarray:
        x, y = (
            np.searchsorted(cuts[1:-1], along)
            for cuts, along in zip(edges, events.domain.project(points).T, strict=True)
        )
        return x * _CELLS + y

    nodes, weights = events.domain.quadrature(edges, 2)
    if (maps := data.intensity.design.maps) and isinstance(region := events.domain, Region):
        nodes, weights = map_rule(region, region.geometry, maps, _MAP_NODES)
    masses = (data.coefficients[data.intensity] @ data.intensity.design.typical(nodes).T).exp_() * basis.tensor(weights)
    cells = torch.as_tensor(cell_of(nodes), device=masses.device)
    expected = masses.new_zeros(len(events), _CELLS**2).index_add_(1, cells, masses).cpu().numpy()
    observed = np.zeros_like(expected)
    np.add.at(observed, (events.owner[events.random], cell_of(events.points[events.random])), 1)
    return observed, expected


def _in_windows(data: Completed) -> tuple[np.ndarray, np.ndarray]:
    """The same, on a grid over each subject's own window."""
    observed, expected = [], []
    for masses, points in plot_masses(
        data.intensity, data.events.with_rows(data.events.random), data.coefficients[data.intensity]
    ):
        expected.append(
            masses.reshape(_WINDOW_CELLS, -1, _WINDOW_CELLS, len(masses) // _WINDOW_CELLS).sum((1, 3)).ravel()
        )
        observed.append(
            np.bincount((points * _WINDOW_CELLS).astype(int) @ [_WINDOW_CELLS, 1], minlength=_WINDOW_CELLS**2)
        )
    return np.array(observed), np.array(expected)
