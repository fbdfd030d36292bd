"""Choosing the numbers of components, by growing them for as long as the likelihood of held-out subjects gains."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from jointpp.data.events import Events
from jointpp.data.sampling import Sampling
from jointpp.errors import InputError
from jointpp.fitting.estimation.estimate import estimate, estimate_near
from jointpp.fitting.estimation.objective import Objective
from jointpp.fitting.estimation.refit import blocks, report_failures
from jointpp.fitting.estimation.selection import held_out
from jointpp.fitting.estimation.symptoms import Interpolated
from jointpp.fitting.specification.settings import Settings
from jointpp.model.joint import JointModel
from jointpp.options import each
from jointpp.parallel import Workers, run_all
from jointpp.progress import progress

Pair = tuple[int, int]  # the numbers of components of the intensity and of the response
_SUBJECTS_A_SCORE = 2.5  # at least, when the counts are chosen


class _Trial(NamedTuple):
    objective: Objective
    converged: bool
    held_out: np.ndarray  # each subject's log density under the fit without its fold
    failed_folds: int


class _Trials:
    """Fits with one response, each made once. Each starts from the same smaller one, however it comes to be needed."""

    def __init__(self, events: Events, settings: Settings, least: Pair, folds: int | str, workers: Workers) -> None:
        self.events, self.settings, self.least, self.workers = events, settings, least, workers
        self.folds, self.made = Sampling.of(events).folds(folds, settings.seed), dict[Pair, _Trial]()

    def __getitem__(self, pair: Pair) -> _Trial:
        if pair not in self.made:
            smaller = (pair[0] - 1, pair[1]) if pair[0] > self.least[0] else (pair[0], pair[1] - 1)
            search = estimate if pair == self.least else partial(estimate_near, self[smaller].objective)
            result = search(self.events, replace(self.settings, components=pair))
            tasks = [self.folds] if self.workers == 1 else blocks(self.folds)
            by_task = run_all(partial(held_out, result.objective), tasks, self.workers, "fold")
            values, failed = zip(*by_task, strict=True)
            self.made[pair] = _Trial(result.objective, result.converged, np.sum(values, axis=0), sum(failed))
        return self.made[pair]

    def gains(self, smaller: Pair, larger: Pair) -> bool:
        """Return whether the larger model is better by more than one standard error of the difference."""
        try:
            differences = self[larger].held_out - self[smaller].held_out
        except Interpolated:
            return False
        return self[larger].converged and differences.sum() > self.standard_error(differences)

    def standard_error(self, differences: np.ndarray) -> float:
        """Return the standard error of the sum of the subjects' differences, which already have their weights."""
        by_unit = np.bincount(Sampling.of(self.events).units, differences)
        return float(np.std(by_unit, ddof=1) * np.sqrt(len(by_unit)))

    def chosen(self, most: Pair) -> Pair:
        """Add components to the response for as long as each one gains, and then likewise to the intensity."""
        pair = self.least
        self[pair]
        for side in (1, 0):
            for _ in progress(iter(range(pair[side], most[side])), "component"):
                if not self.gains(pair, larger := (pair[0] + 1 - side, pair[1] + side)):
                    break
                pair = larger
        return pair


def component_table(
    events: Events, settings: Settings, maximum: tuple[Any, Any] | None, folds: int | str, workers: Workers
) -> pd.DataFrame:
    """Return the held-out likelihood of each pair of counts that was tried, or of every pair up to a `maximum`.

    Each of several responses is fitted alone with the points, which gives it a table and a count of its own.
    """
    names = events.labels.responses
    if len(events) < 5:
        raise InputError(
            f"Choosing the components needs at least 5 subjects, and these events have {len(events)}. Give their "
            "numbers yourself. For one survey they are (0, 0)."
        )
    first, second = maximum or (room_for_components(events, settings),) * 2
    limits = [(first if events.random.any() else 0, most) for most in each("maximum", second, names) or [0]]
    if not events.labels.listed or not names:
        return _pair_table(events, settings, limits[0], maximum is not None, folds, workers)
    tables = {
        name: _pair_table(events.only(name), settings.only(name, names), most, maximum is not None, folds, workers)
        for name, most in zip(names, limits, strict=True)
    }
    return pd.concat(tables, names=["variable"]).reset_index(level=0).reset_index(drop=True)


def room_for_components(events: Events, settings: Settings) -> int:
    """Return the most components that each part has room for, in the basis and among the subjects."""
    parts = 1 + len(events.labels.responses)
    return max(min(settings.basis.size, int(len(events) / _SUBJECTS_A_SCORE / parts)), 1)


def _pair_table(
    events: Events, settings: Settings, most: Pair, every_pair: bool, folds: int | str, workers: Workers
) -> pd.DataFrame:
    trials = _Trials(events, settings, (min(1, most[0]), min(1, most[1])), folds, workers)
    chosen = trials.chosen(most)
    grid = product(range(trials.least[0], most[0] + 1), range(trials.least[1], most[1] + 1))
    made = {pair: trials[pair] for pair in (grid if every_pair else sorted(trials.made))}
    table = pd.DataFrame(list(made), columns=["intensity", "response"])
    table["cv_log_likelihood"] = [trial.held_out.sum() for trial in made.values()]
    table["failed_folds"] = [trial.failed_folds for trial in made.values()]
    table["converged"] = [trial.converged for trial in made.values()]
    best = list(made.values())[table.cv_log_likelihood.idxmax()]
    table["shortfall"] = table.cv_log_likelihood.max() - table.cv_log_likelihood
    table["shortfall_se"] = [trials.standard_error(best.held_out - trial.held_out) for trial in made.values()]
    for side, name in enumerate(("intensity", "response")):
        model = made[max(made, key=lambda pair, side=side: (pair[side], pair))].objective.model  # type: ignore[misc]
        by_part = zip(model.parts, variance_shares(model), strict=True)
        shares = next((of_part for part, of_part in by_part if part.names.kind == name), ())
        table[f"{name}_share"] = np.cumsum([0, *shares])[table[name]]
    report_failures(table.failed_folds.sum(), len(table) * len(trials.folds), "folds")
    return table.assign(chosen=[pair == chosen for pair in made])


def chosen_counts(table: pd.DataFrame) -> tuple[int, Any]:
    """Return the counts that a table chose. The intensity gets the most that any response chose for it."""
    chosen = table[table.chosen]
    responses = chosen.set_index("variable").response.to_dict() if "variable" in table else chosen.response.item()
    return int(chosen.intensity.max()), responses


def counts_for_share(model: JointModel, share: float) -> tuple[int, Any]:
    """Return the fewest of each part's components that hold this share of its variance."""
    counts: dict[Any, int] = {
        part: min(int((np.cumsum(shares) < share).sum()) + 1, len(shares))
        for part, shares in zip(model.parts, variance_shares(model), strict=True)
    }
    return counts.get(model.intensity, 0), model.by_response([counts[part] for part in model.responses]) or 0


@torch.no_grad()
def variance_shares(model: JointModel) -> list[np.ndarray]:
    """Return, for each part, the share of the variance of its curve that each of its scores holds."""
    variances = model.covariance().diagonal() * model.score_sizes() ** 2
    return [(variances[span] / variances[span].sum()).nan_to_num(0).cpu().numpy() for span in model.layout.scores]
