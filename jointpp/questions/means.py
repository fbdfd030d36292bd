"""Population means and their contrasts: averages over the fitted subjects, each with the posterior of its scores."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from jointpp.data.labels import TRANSFORMS, Labels
from jointpp.errors import InputError, check_choice, counted, warn
from jointpp.inference.curves import by_variable, point_index
from jointpp.inference.estimates import UNLIMITED
from jointpp.inference.stencils import Stencil
from jointpp.limits import check_memory
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.parts.response import Response
from jointpp.model.terms.columns import Source
from jointpp.options import check_flag
from jointpp.questions.areas import whole_domain
from jointpp.questions.averages import Average, Averager
from jointpp.questions.population import Population, groups

_FIXED = 1e-7  # a contrast and its error, relative to the errors of the means, at which it is zero by construction
_POINTS = 512  # at which averages are taken at once
_FOR_ERRORS = 1024  # nodes in the plane for an average's error, which costs far more a node than its value


class Question(NamedTuple):
    """The arguments of `Fit.means` and `Fit.contrasts`, with the points as numbers, or None for the whole domain."""

    points: np.ndarray | None
    by: Any
    of: str = "response"
    survivors: bool = False
    level: float = 0.95
    original: bool = False
    derivative: int = 0


def mean_table(averager: Averager, labels: Labels, question: Question) -> pd.DataFrame:
    """Return the mean in each group at each point."""
    populations, index = groups(averager.model, averager.cohort, question.by)
    tables = {}
    for name, parts in parts_named(averager.model, labels, question.of).items():
        found = _means(averager, labels, populations, parts, question)
        limits = (0.0, 1.0) if parts[0].ends_follow_up else parts[0].family.mean_range()
        if transform := transform_to_undo(parts[0], labels, question.original):
            limits = TRANSFORMS[transform][1], math.inf
        estimates = averager.estimates(found, UNLIMITED if question.derivative else limits)
        tables[name] = estimates.table(question.level, _rows(index, question.points))
    return by_variable(tables)


def contrast_table(
    averager: Averager, labels: Labels, question: Question, since: np.ndarray | None = None, ratio: bool = False
) -> pd.DataFrame:
    """Return each group's mean less the first group's, or their `ratio`, or the same for changes `since` a point."""
    populations, index = groups(averager.model, averager.cohort, question.by)
    if index is None or len(index) < 2:
        raise InputError("contrasts needs two groups or more in by, such as by='arm' or by={'age': [50, 70]}.")
    if since is not None and len(since) != 1:
        raise InputError(f"since must be one point; got {len(since)}.")

    def contrasted(values: Tensor) -> Tensor:
        values = values if since is None else values[..., :-1] - values[..., -1:]
        return values[..., 1:, :] - values[..., :1, :]

    tables = {}
    for name, parts in parts_named(averager.model, labels, question.of).items():
        found = _means(averager, labels, populations, parts, question, since)
        if check_flag("ratio", ratio) and (found.values <= 0).any():
            raise InputError("ratio=True needs means that are positive. Leave it out, or give original=True.")
        found = found.logged() if ratio else found
        estimates = averager.estimates(found.through(contrasted))
        table = estimates.table(question.level, _rows(index[1:], question.points), tested=True)
        is_fixed = np.hypot(table.estimate, table.se) <= _FIXED * float(found.changes.norm(dim=0).max())
        table.loc[is_fixed] = [0.0, 0.0, 0.0, 0.0, np.nan]
        is_trivial = since is not None and question.points is not None and np.array_equal(since, question.points)
        if is_fixed.all() and not is_trivial:
            warn(_fixed_at_zero(parts[0], labels, list(map(str, index.names)), since is not None))
        if ratio:
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
            table["se"] *= table.estimate
        tables[name] = table
    return by_variable(tables)


def _fixed_at_zero(part: Part, labels: Labels, by: list[str], is_change: bool) -> str:
    """Say that a contrast is zero by construction, and name the term that would let it be anything else."""
    point = labels.point[0] if part.visit_levels is None else f"factor({labels.point[0]})"
    terms = [f"{name}:{point}" if is_change else name for name in by]
    return (
        f"The model fixes this contrast at zero, whatever the data are, since the {part.name} has no term "
        f"{' or '.join(terms)}. Add that to its formula."
    )


def transform_to_undo(part: Part, labels: Labels, original: Any) -> str | None:
    """Return the transform that the argument `original` undoes for this part, if there is one."""
    transforms = dict(zip(labels.responses, labels.transforms, strict=True))
    return transforms[part.column(labels)] if check_flag("original", original) and isinstance(part, Response) else None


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


@torch.no_grad()
def _means(
    averager: Averager,
    labels: Labels,
    populations: list[Population],
    parts: Sequence[Part],
    question: Question,
    since: np.ndarray | None = None,
) -> Average:
    """Return the means, (groups, points), with any point of reference last."""
    model, part, original = averager.model, parts[0], transform_to_undo(parts[0], labels, question.original)
    _check(model, part, question.survivors, original)
    involved = [*parts, *model.terminals] if part.ends_follow_up or question.survivors else [part]
    averages = partial(_by_rule, populations, parts, question, original, since)
    if question.points is not None:
        return averages(averager, question.points, None)
    if (visits := part.visit_levels) is not None:
        return averages(averager, np.array(visits.levels), np.ones(len(visits.levels)))
    found = averages(averager, *whole_domain(model, involved, _FOR_ERRORS))
    if model.basis.domain.dimension == 1:
        return found
    values = averages(averager.without_errors(), *whole_domain(model, involved)).values
    return found._replace(values=values, at_limits=found.at_limits + values - found.values)


def _by_rule(
    populations: list[Population],
    parts: Sequence[Part],
    question: Question,
    original: str | None,
    since: np.ndarray | None,
    averager: Averager,
    places: np.ndarray,
    weights: np.ndarray | None,
) -> Average:
    """Return the means at some places, or with `weights` their average over those."""
    model, part = averager.model, parts[0]
    stencil = Stencil.of(model, part, places if since is None else np.concatenate([places, since]), question.derivative)
    rows = len(averager.cohort.members.counts) + len(averager.uncertainty.root) + len(model.theta())
    request = f"Means of {counted(len(populations), 'group')} at {len(places):,} points"
    check_memory(request, 4.0 * rows * len(populations) * len(stencil.points), "Select fewer.")

    def of_one(population: Population) -> Average:
        blocks = np.array_split(stencil.points, len(stencil.points) // _POINTS + 1)
        found = [
            averager.over(population, parts, block, survivors=question.survivors, original=original) for block in blocks
        ]
        return Average(*(torch.cat(field, dim=-1) for field in zip(*found, strict=True))).through(reduced)

    def reduced(values: Tensor) -> Tensor:
        values = stencil.applied(values)
        if weights is None:
            return values
        average = values[..., : len(weights)] @ values.new_tensor(weights / weights.sum())
        return torch.cat([average[..., None], values[..., len(weights) :]], dim=-1)

    return Average(*(torch.stack(field, dim=-2) for field in zip(*map(of_one, populations), strict=True)))


def _check(model: JointModel, part: Part, survivors: Any, original: str | None) -> None:
    if check_flag("survivors", survivors) and not model.terminals:
        raise InputError("survivors=True needs a fit to events that were read with terminal=.")
    if survivors and part.ends_follow_up:
        raise InputError("survivors=True does not apply to survival itself. Leave it out.")
    if refusal := why_no_mean(model, part, original):
        raise InputError(refusal)


def why_no_mean(model: JointModel, part: Part, original: str | None = None) -> str:
    """Return the reason why a part has no population mean, or nothing if it has one."""
    if part is model.intensity and any(columns.source == Source.HISTORY for columns in part.design.of_past):
        return (
            "With memory, the mean rate depends on the visits that went before, and has no formula. Use "
            "expected_events, which simulates them, or refit with memory=None."
        )
    low, high = part.family.mean_range()
    is_exponential = not part.ends_follow_up and (original is not None or (-np.inf < low and high == np.inf))
    if model.latent.heavy_tailed and is_exponential and model.shapes()[:, model.columns(part)].any():
        return (
            f"Under {type(model.latent).__name__} scores and a log link, the population mean of the {part.name} is "
            "infinite. Use group_means for the typical subject, or refit with Gaussian scores."
        )
    return ""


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
