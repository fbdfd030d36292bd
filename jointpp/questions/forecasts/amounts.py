"""Forecasts of how much is to come: each subject's number of events, or the sums of the responses at them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from jointpp.data.at_risk import AtRisk
from jointpp.data.events import Events
from jointpp.errors import InputError, check_fraction, some, warn
from jointpp.inference.curves import by_variable
from jointpp.inference.uncertainty import Uncertainty
from jointpp.model.joint import JointModel
from jointpp.questions.forecasts.coming import Forecaster
from jointpp.questions.forecasts.counts import count_rows
from jointpp.questions.forecasts.periods import continued, warn_of_reach
from jointpp.questions.forecasts.sums import Summand, sum_rows
from jointpp.questions.means import transform_to_undo
from jointpp.questions.record import Record

_COLUMNS = ["expected", "lower", "upper"]
_FEW_MISSING = 0.01  # a share of the responses that is too small to mention


def check_has_rate(model: JointModel, question: str) -> None:
    """Refuse a fit that cannot say how many events will come."""
    if model.intensity is None:
        raise InputError(f"{question} needs a rate of events, and in this fit every point was planned.")


@torch.no_grad()
def amounts(
    uncertainty: Uncertainty,
    record: Record,
    history: Events,
    periods: AtRisk | None,
    summands: Sequence[Summand],
    level: float,
) -> np.ndarray:
    """Return the expected sum of each summand with its limits, (summands, subjects, 3), or without any the count's."""
    model, tail = uncertainty.model, (1 - check_fraction("level", level)) / 2
    for summand in summands:
        summand.check()
    names = [part.name for part in model.responses]
    responses = {names.index(summand.part.name): summand.is_exponential for summand in summands}
    reaching = model if periods is None else continued(model, record, periods.end.max())
    table, is_cut = np.empty((max(len(summands), 1), len(history), 3)), np.empty(len(history), dtype=bool)
    for coming in Forecaster(uncertainty, reaching, responses).coming(history, periods):
        sums = [sum_rows(coming, at, summand, tail) for at, summand in enumerate(summands)]
        table[:, coming.subjects], is_cut[coming.subjects] = sums or [count_rows(coming, tail)], coming.is_cut
    if is_cut.any():
        warn(
            f"The model carries the rates of {record.labels.subject_nouns} {some(history.subjects[is_cut])} far above "
            "any that was seen, so they are forecast at the highest that was. Fewer components of the intensity, or "
            "'level', extrapolate more safely."
        )
    return table


def expected_events(
    uncertainty: Uncertainty, record: Record, history: Events, periods: AtRisk | None, level: float
) -> pd.DataFrame:
    """Return each subject's expected count, and limits for the count itself."""
    check_has_rate(model := uncertainty.model, "expected_events")
    warn_of_reach(model, record, periods, [*model.processes])
    return pd.DataFrame(amounts(uncertainty, record, history, periods, [], level)[0], history.subjects, _COLUMNS)


def expected_sums(
    uncertainty: Uncertainty, record: Record, history: Events, periods: AtRisk | None, level: float
) -> pd.DataFrame:
    """Return each subject's expected sum of each response, and limits for the sum itself."""
    check_has_rate(model := uncertainty.model, "expected_sums")
    if not model.responses:
        raise InputError("expected_sums needs a response. For numbers of events, use expected_events.")
    warn_of_reach(model, record, periods, [*model.processes, *model.responses])
    for part in (part for part in model.responses if 1 - part.measured_share > _FEW_MISSING):
        warn(
            f"The sums give {part.column(record.labels)!r} a value at every coming {record.labels.noun}, though it was "
            f"missing at {1 - part.measured_share:.0%} of the fitted ones."
        )
    summands = [Summand(part, transform_to_undo(part, record.labels, True)) for part in model.responses]
    labels = [part.names.label if len(summands) > 1 else None for part in model.responses]
    tables = amounts(uncertainty, record, history, periods, summands, level)
    return by_variable(
        {label: pd.DataFrame(table, history.subjects, _COLUMNS) for label, table in zip(labels, tables, strict=True)}
    )
