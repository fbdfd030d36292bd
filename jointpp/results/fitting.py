"""The entry points: `fit`, and the table behind its choice of components."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from jointpp.basis import Basis, BSpline, default_basis
from jointpp.basis.base import check_basis
from jointpp.data.events import Events, check_events
from jointpp.errors import ConvergenceWarning, InputError
from jointpp.estimation.estimate import estimate
from jointpp.estimation.peaks import with_peaks
from jointpp.estimation.request import Settings, Smoothing
from jointpp.estimation.selection import chosen_counts, component_table, counts_for_share, search_smoothing
from jointpp.model.family import Family
from jointpp.model.latent import Latent
from jointpp.options import (
    LINKS,
    MEMORIES,
    check_components,
    check_fitting,
    check_kinds,
    check_names,
    check_pair,
    check_smoothing,
)
from jointpp.parallel import Workers, one_thread
from jointpp.results.cautions import response_advice
from jointpp.results.fit import Fit
from jointpp.results.record import Record


@one_thread()
def fit(
    events: Events,
    components: tuple[int, int | Mapping[str, int]] | str | float = (2, 2),
    *,
    basis: Basis | None = None,
    smoothing: str | Sequence[Any] = "auto",
    latent: Latent | None = None,
    family: Family | Mapping[str, Family] | None = None,
    independent: bool = False,
    memory: str | Sequence[str] | None = None,
    link: str | Sequence[str] = "value",
    effect_curves: str | Sequence[str] | None = None,
    starts: int = 4,
    seed: int = 0,
    workers: Workers = 1,
) -> Fit:
    """Fit the joint model by penalised maximum likelihood.

    Args:
        components: how many for the intensity and for the response; either may be 0. "auto" chooses by
            cross-validation, and a fraction such as 0.9 by that share of the variance of a fit with five each.
        basis: by default `BSpline` in time and `Radial` in the plane.
        smoothing: "auto", "cv" for the paper's grid search around that, or ξ for (μ, φ, ν, ψ) in the data's units.
        latent: the scores' distribution, `Gaussian()` by default. It is copied, not changed.
        family: the responses' distribution, `Normal()` by default; or `Bernoulli()`, `Poisson()`, `NegativeBinomial()`.
        independent: fix the cross-covariance at zero.
        memory: "gap", "last" or both: the rate also depends on the time since the last event, or on the last readings.
        link: what a terminal event's hazard depends on: each response's current "value", its "slope", the subject's own
            log "rate" of events, or a list of these.
        effect_curves: covariates whose effects on the rate and on each response are smooth curves, and not constants.
        starts: the first is from the data and the others are random. The highest maximum is kept.
        seed: for the random starts and the folds.
        workers: threads for a large fit and processes for cross-validation, or a Dask scheduler's address.

    With a list of responses, the second of `components`, the last two of `smoothing`, and `family` each take one value
    for all the responses or a dict by name.
    """
    check_fitting(independent, starts, seed, workers)
    terms = _terms(memory, link, effect_curves)
    settings = _settings(events, basis, smoothing, latent, family, independent, starts, seed, *terms)
    counts: Any = check_components(components)
    notes, advice = [], response_advice(events, settings.family)
    for text in advice:
        warnings.warn(text, stacklevel=3)
    if basis is None and settings.smoothing is None and isinstance(settings.basis, BSpline):
        finer, peaks = with_peaks(settings.basis, events)
        settings = replace(settings, basis=finer)
        notes += [f"The basis has more knots around a sharp peak of events at {peak:.3g}." for peak in peaks]
    if isinstance(counts, str):
        table = component_table(events, settings, _room(events, settings, 4), 5, workers)
        counts = chosen_counts(table)
        notes.append("The numbers of components were chosen by 5-fold cross-validation.")
    elif isinstance(counts, float):
        largest = estimate(events, replace(settings, components=_room(events, settings, 5))).objective.model
        notes.append(f"The components hold {counts:.0%} of the variance of a fit with {largest.components}.")
        counts = counts_for_share(largest, counts)
    settings = replace(settings, components=counts, threads=1 if isinstance(workers, str) else int(workers))
    result = estimate(events, settings)
    chosen_by = smoothing if isinstance(smoothing, str) else "user"
    if chosen_by == "cv":
        table = search_smoothing(result.objective, None, 5, seed, workers)
        chosen = Smoothing.of(result.objective.model, table[table.chosen].set_index("curve").smoothing.to_dict())
        result = estimate(events, replace(settings, smoothing=chosen))
    if not result.converged:
        warnings.warn("The fit did not converge. See its summary().", ConvergenceWarning, stacklevel=3)
    events = events.on(settings.basis.domain)
    record = Record.of(result, events, settings, chosen_by, notes, advice)
    return Fit._of(result.objective, result.posterior, record, events)


@one_thread()
def select_components(
    events: Events,
    maximum: tuple[int, int] = (4, 4),
    *,
    folds: int | str = 5,
    basis: Basis | None = None,
    smoothing: str | Sequence[Any] = "auto",
    latent: Latent | None = None,
    family: Family | Mapping[str, Family] | None = None,
    memory: str | Sequence[str] | None = None,
    link: str | Sequence[str] = "value",
    effect_curves: str | Sequence[str] | None = None,
    starts: int = 4,
    seed: int = 0,
    workers: Workers = 1,
) -> pd.DataFrame:
    """Cross-validated likelihood and shares of variance for every pair of component counts up to `maximum`.

    `chosen` marks the smallest pair within one standard error of the best. The other arguments are those of `fit`.
    """
    if isinstance(smoothing, str) and smoothing == "cv":
        raise InputError("Choose the components with smoothing='auto' or four numbers, then fit with smoothing='cv'.")
    check_fitting(False, starts, seed, workers)
    terms = _terms(memory, link, effect_curves)
    settings = _settings(events, basis, smoothing, latent, family, False, starts, seed, *terms)
    most: Any = check_pair("maximum", maximum)
    return component_table(events, settings, most, folds, workers)


def _settings(events: Events, basis: Basis | None, smoothing: Any, *rest: Any) -> Settings:
    check_events(events)
    basis = default_basis(events.domain) if basis is None else basis
    check_basis(basis)
    return Settings((0, 0), basis, check_smoothing(smoothing), *rest)


def _terms(memory: Any, link: Any, curves: Any) -> list[tuple[str, ...]]:
    return [
        check_kinds("memory", memory, MEMORIES),
        check_kinds("link", link, LINKS),
        check_names("effect_curves", curves),
    ]


def _room(events: Events, settings: Settings, most: int) -> tuple[int, int]:
    """As many components as the basis and the subjects have room for."""
    parts = 1 + len(events.labels.responses)
    count = max(min(most, settings.basis.size, 2 * len(events) // (5 * parts)), 1)
    return count, count
