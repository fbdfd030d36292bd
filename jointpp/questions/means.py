"""Population means and their contrasts: averages over the scores, and over the subjects' other covariates."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from jointpp.data.labels import Labels
from jointpp.errors import InputError, check_choice
from jointpp.inference.curves import by_variable, point_index
from jointpp.inference.uncertainty import Uncertainty
from jointpp.limits import check_memory
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.columns import Source
from jointpp.options import check_flag
from jointpp.questions.areas import whole_domain
from jointpp.questions.forecasts.beliefs import quasi_random
from jointpp.questions.forecasts.futures import cell_edges, gauss_nodes
from jointpp.questions.forecasts.survival import incidences
from jointpp.questions.population import Cohort, Population, groups

_STRATA, _STRATA_WITH_DEATHS = 128, 24  # into which the subjects' covariates are pooled
_STATES, _STATES_WITH_DEATHS = 16, 4  # and the varying covariates
_DRAWS = 512  # of the scores, for averages that involve survival
_CERTAIN = 600.0  # an integrated hazard that nobody survives, short of underflow

Mean = Callable[[JointModel, Tensor], Tensor]  # from a model and its Θ to one group's mean at each point


class Question(NamedTuple):
    """The arguments of `Fit.means` and `Fit.contrasts`, with the points as numbers, or None for the whole domain."""

    points: np.ndarray | None
    by: Any
    of: str
    survivors: bool
    level: float


def mean_table(uncertainty: Uncertainty, cohort: Cohort, labels: Labels, question: Question) -> pd.DataFrame:
    """Return the mean in each group at each point."""
    populations, index = groups(uncertainty.model, cohort, question.by)
    tables = {}
    for name, parts in parts_named(uncertainty.model, labels, question.of).items():
        limits = (0.0, 1.0) if parts[0].ends_follow_up else parts[0].family.mean_range()
        found = uncertainty.estimates(*_means(uncertainty, populations, parts, question), limits)
        tables[name] = found.table(question.level, _rows(index, question.points))
    return by_variable(tables)


def contrast_table(
    uncertainty: Uncertainty, cohort: Cohort, labels: Labels, question: Question, since: np.ndarray | None
) -> pd.DataFrame:
    """Return each group's mean less the first group's, or the same for the changes `since` a point."""
    populations, index = groups(uncertainty.model, cohort, question.by)
    if index is None or len(index) < 2:
        raise InputError("contrasts needs two groups or more in by, such as by='arm' or by={'age': [50, 70]}.")
    if since is not None and len(since) != 1:
        raise InputError(f"since must be one point; got {len(since)}.")

    def contrasted(values: Tensor) -> Tensor:
        values = values if since is None else values[..., :-1] - values[..., -1:]
        return values[..., 1:, :] - values[..., :1, :]

    tables = {}
    for name, parts in parts_named(uncertainty.model, labels, question.of).items():
        values, changes = _means(uncertainty, populations, parts, question, since)
        found = uncertainty.estimates(contrasted(values), contrasted(changes))
        tables[name] = found.table(question.level, _rows(index[1:], question.points), tested=True)
    return by_variable(tables)


def parts_named(model: JointModel, labels: Labels, of: str) -> dict[str | None, Sequence[Part]]:
    """Return the parts that `of` names. "response" stands for each response, and "terminal" for all causes together."""
    named: dict[str, dict[str | None, Sequence[Part]]] = {}
    for part in model.parts:
        named[f"{part.names.kind}[{part.column(labels)}]"] = named[part.name] = {None: [part]}
    if model.responses:
        named["response"] = {part.names.label if len(model.responses) > 1 else None: [part] for part in model.responses}
    if model.terminals:
        named["terminal"] = {None: model.terminals}
    if of == "response" and not model.responses:  # the default, which then means the rate
        of = "intensity"
    if isinstance(of, str) and f"response[{of}]" in named and of not in named:
        return named[f"response[{of}]"]
    if not isinstance(of, str) or of not in named:
        check_choice("of", of, dict.fromkeys(name for part in model.parts for name in (part.names.kind, part.name)))
    return named[of]


def _means(
    uncertainty: Uncertainty,
    populations: list[Population],
    parts: Sequence[Part],
    question: Question,
    further: np.ndarray | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the means, (groups, points), with any `further` point last, and their changes."""
    model, part = uncertainty.model, parts[0]
    of_survival = part.ends_follow_up
    _check(model, part, question.survivors)
    involved = [*parts, *model.terminals] if of_survival or question.survivors else [part]
    points, weights = whole_domain(model, involved) if question.points is None else (question.points, None)
    points = points if further is None else np.concatenate([points, further])
    check_memory(f"Means at {len(points):,} points", 8.0 * _STRATA_WITH_DEATHS * _DRAWS * len(points), "Select fewer.")
    if of_survival or question.survivors:
        most, mean_of = _STATES_WITH_DEATHS, partial(_with_deaths, parts=parts, points=points)
    else:
        most, mean_of = _STATES, partial(_whole_cohort, part=part, points=points)
    means = [[(share, mean_of(own)) for share, own in group.over_states(involved, most)] for group in populations]

    def function(moved: JointModel, theta: Tensor) -> Tensor:
        values = torch.stack([reduce(torch.add, (share * mean(moved, theta) for share, mean in own)) for own in means])
        if weights is None:
            return values
        average = values[:, : len(weights)] @ values.new_tensor(weights / weights.sum())
        return torch.cat([average[:, None], values[:, len(weights) :]], dim=1)

    return uncertainty.differences(involved, function)


def _check(model: JointModel, part: Part, survivors: Any) -> None:
    if check_flag("survivors", survivors) and not model.terminals:
        raise InputError("survivors=True needs a fit to events that were read with terminal=.")
    if survivors and part.ends_follow_up:
        raise InputError("survivors=True does not apply to survival itself. Leave it out.")
    if part is model.intensity and any(own.source == Source.HISTORY for own in part.design.of_past):
        raise InputError(
            "With memory, the mean rate depends on the visits that went before, and has no formula. Use "
            "expected_events, which simulates them, or refit with memory=None."
        )
    low, high = part.family.mean_range()
    varies = bool(model.shapes()[:, model.columns(part)].any())
    if model.latent.heavy_tailed and varies and not part.ends_follow_up and -np.inf < low and high == np.inf:
        raise InputError(
            f"Under {type(model.latent).__name__} scores and a log link, the population mean of the {part.name} is "
            "infinite. Use group_means for the typical subject, or refit with Gaussian scores."
        )


def _whole_cohort(population: Population, part: Part, points: np.ndarray) -> Mean:
    """Return the mean over the whole cohort. Given its covariates and w, a subject's predictor is normal."""
    at, columns = population.model.parts.index(part), population.model.columns(part)
    (regressors, shares), design = population.condensed([part], _STRATA), population.design(part, points)

    def mean(model: JointModel, theta: Tensor) -> Tensor:
        fixed, loadings = (theta[:, columns] @ design.T).tensor_split([regressors.shape[1]])
        centres, variances, family = regressors @ fixed, loadings.square().sum(0), model.parts[at].family
        precisions, chances = model.latent.precisions_and_chances()
        return chances @ torch.stack([shares @ family.mean_over_normal(centres, variances / own) for own in precisions])

    return mean


def _with_deaths(population: Population, parts: Sequence[Part], points: np.ndarray) -> Mean:
    """Average over quasi-random scores: the chance of none of these causes, or else one part's mean in survivors."""
    fitted, part = population.model, parts[0]
    involved = [*parts, *fitted.terminals]
    regressors, shares = population.condensed(involved, _STRATA_WITH_DEATHS)
    edges = cell_edges(fitted, points)
    ends, lengths = np.searchsorted(edges, points), fitted.basis.tensor(np.diff(edges))
    hazard_designs = {own: population.design(own, gauss_nodes(edges).ravel()) for own in fitted.terminals}
    design, at = population.design(part, points), fitted.parts.index(part)

    # The first quasi-random numbers are the most even, so they go to the scores' directions that matter most.
    loadings = fitted.theta()[regressors.shape[1] :]
    axes = torch.linalg.svd(torch.cat([loadings[:, fitted.columns(own)] / own.spread for own in involved], dim=1)).U
    normal = quasi_random(_DRAWS // 2, len(loadings))[1].to(loadings) @ axes.T
    normal = torch.cat([normal, -normal]) if len(loadings) else normal[:1]

    def mean(model: JointModel, theta: Tensor) -> Tensor:
        precisions, chances = model.latent.precisions_and_chances()
        scores = (normal / precisions.sqrt()[:, None, None]).flatten(0, 1)
        weights = shares[:, None, None] * chances.repeat_interleave(len(normal))[:, None] / len(normal)

        def predictors(own: Part, matrix: Tensor) -> tuple[Tensor, Tensor]:
            fixed, varying = (theta[:, fitted.columns(own)] @ matrix.T).tensor_split([regressors.shape[1]])
            return regressors @ fixed, scores @ varying

        hazards = {}  # of each cause in each cell: (strata, draws, cells)
        for cause, matrix in hazard_designs.items():
            fixed, varying = (own.clamp(max=300).exp() for own in predictors(cause, matrix))
            fixed = fixed * lengths.repeat_interleave(2) / 2
            hazards[cause] = (fixed[:, None, 0::2] * varying[:, 0::2]).addcmul_(fixed[:, None, 1::2], varying[:, 1::2])
        if 0 < sum(own in hazards for own in parts) < len(hazards):  # one cause among several
            by_cause = incidences(torch.stack(list(hazards.values())).clamp_(max=_CERTAIN))
            return 1 - (weights * by_cause[fitted.terminals.index(part)][..., ends]).sum((0, 1))  # type: ignore[arg-type]
        total = pad(reduce(Tensor.add_, hazards.values()).cumsum_(-1), (1, 0))
        alive = total[..., ends].clamp_(max=_CERTAIN).neg_().exp_().mul_(weights)
        if part in hazards:
            return alive.sum((0, 1))
        fixed, varying = predictors(part, design)
        return (alive * model.parts[at].family.mean(fixed[:, None] + varying)).sum((0, 1)) / alive.sum((0, 1))

    return mean


def _rows(groups: pd.MultiIndex | None, points: np.ndarray | None) -> pd.Index:
    """Return an index with a row for each group and point."""
    if points is None or groups is None:
        index = groups if points is None else point_index(points)
        return (
            pd.Index(["whole domain"], name="point") if index is None else _single_if_one(index.to_frame(index=False))
        )
    places = point_index(points, groups.names).to_frame(index=False)
    return _single_if_one(groups.to_frame(index=False).merge(places, how="cross"))


def _single_if_one(keys: pd.DataFrame) -> pd.Index:
    return keys.set_index(list(keys)).index
