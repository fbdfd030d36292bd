"""What the command does with its settings: fit, select, predict, answer a question, or run an experiment."""

import json
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from jointpp.api.fit import Fit, fit, load, select_components
from jointpp.cli.building import Config, build_events, build_model, locate
from jointpp.cli.console import MOST_SHOWN, say, show
from jointpp.cli.experiments import study_of, tables_of
from jointpp.cli.output import FIT, SUMMARY
from jointpp.cli.validation import QUESTIONS, uses_data
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.experiments.study import GIVEN
from jointpp.fitting.estimation.components import chosen_counts
from jointpp.inference.stencils import planned_times
from jointpp.present.text import tables as summary
from jointpp.questions.new_subjects import known_at
from jointpp.questions.warning import quietly
from jointpp.writing import csv_bytes, write_atomically

_OF_THE_REPORT = ("by", "points", "of", "since", "survivors", "original", "ratio")


def run(settings: Config, stage: Path, folder: Path) -> tuple[bool, pd.DataFrame]:
    """Write the results to `stage`. A study keeps its progress in `folder`.

    Return whether the fit converged, and the table by which a sweep compares this run with the others.
    """
    if "experiment" in settings:
        return True, _experiment(settings, stage, folder)
    if settings["task"]["name"] in QUESTIONS:
        result, table = _question(settings, stage)
    elif settings["task"]["name"] == "predict":
        result, table = _predict(settings, build_events(settings), stage)
    else:
        task = _select if settings["task"]["name"] == "select" else _fit
        table = _headline(result := task(settings, build_events(settings), stage))
    return result.converged, table


def _headline(result: Fit) -> pd.DataFrame:
    """Return a fit in one row, with its effects and the correlation of its leading scores."""
    row: Config = {"converged": result.converged, "log_likelihood": result.log_likelihood, "aic": result.aic}
    failed = [name for name, verdict in result.solution.verdicts.items() if not verdict.passed]
    row |= {"scores": len(result.model.score_names), "failed_checks": " ".join(failed)}
    if (test := result.solution.test) is not None:
        row["independence_p"] = test.p_value
    if (correlation := result.cross_correlation).size:
        row[f"correlation {correlation.index[0]}, {correlation.columns[0]}"] = correlation.iloc[0, 0]
    return pd.DataFrame([row | {f"{part}: {term}": value for (part, term), value in result.effects.estimate.items()}])


def _fit(settings: Config, events: Events, stage: Path) -> Fit:
    say(f"Fitting {events}", aside=True)
    result = fit(events, settings["components"], **build_model(settings, events))
    if settings["mend"]:
        with suppress(InputError):
            result.save(stage / FIT)  # which is kept if mending is interrupted
        result = result.mended(1 if isinstance(settings["workers"], str) else settings["workers"])
    with _saved(result, stage), quietly():  # the summary has the doubts
        _write_summary(stage, summary.document(result))
        grid = _grid(result, 201 if events.domain.dimension == 1 else 1000)
        tables = {
            "cross_covariance": result.cross_covariance.rename_axis("score"),
            "cross_correlation": result.cross_correlation.rename_axis("score"),
            "estimates": result.intervals(),
            "curves": result.bands(grid),
            "scores": result.scores().assign(weight=result.weights()),
        }
        if derivative := settings["task"].get("derivative"):
            tables["derivatives"] = result.bands(grid, derivative=derivative)
        optional = {"total_effects": result.total_effects, "separated_effects": result.separated_effects}
        optional |= {"associations": result.associations(), "smooths": result.smooths()}
        if groups := result.random_effects():
            optional["random_effects"] = pd.concat(groups, names=["grouping"])
        tables |= {name: table for name, table in optional.items() if not table.empty}
        if result.has_comparison:
            tables |= {"compared_means": result.compare_means(grid), "compared_effects": result.compare_effects()}
        tables["checks"] = summary.written_checks(result)
        if settings["mend"]:
            tables["steps"] = result.steps
        _write_tables(stage, tables)
        say(result.summary())
        for sentence in result.findings():
            say("\n" + textwrap.fill(sentence, 110, initial_indent="Finding: ", subsequent_indent=" " * 9))
        if replicates := settings["task"].get("bootstrap"):
            scheme = settings["task"]["bootstrap_method"]
            draws = result.bootstrap(replicates, scheme, settings["seed"], settings["workers"])
            _write_tables(stage, {"bootstrap": draws.intervals().assign(failed=draws.failed)})
            show(f"Bootstrap ({draws.method}): {draws.failed} of {replicates} replicates failed", draws.intervals())
        result.report(stage / "report.html", **_asked(settings["task"]))
    return result


def _asked(task: Config) -> Config:
    """Return the question that the report answers. Of the tasks that ask one, only a contrast is the study's own."""
    names = _OF_THE_REPORT if task["name"] in ("fit", "select", "contrasts") else ()
    asked = {name: task[name] for name in names if task.get(name) is not None}
    if task["name"] == "contrasts" and not asked.get("ratio"):
        asked.pop("ratio", None)  # which is that task's default, and no choice
    return asked


def _question(settings: Config, stage: Path) -> tuple[Fit, pd.DataFrame]:
    from jointpp.cli.questions import answer, write_map  # these import matplotlib, which is slow
    from jointpp.present.report.pictures import as_png

    task, events = settings["task"], build_events(settings) if settings["data_given"] else None
    if task["fit"] is None:
        result, events = _fit(settings, build_events(settings) if events is None else events, stage), None
    else:
        asks_of_subjects = task["name"] in ("totals", "validate")  # who need not be the fitted ones
        result = load(task["fit"], [locate(name) for name in task["classes"]], None if asks_of_subjects else events)
        if asks_of_subjects and events is None:
            raise InputError(f"task={task['name']} needs subjects, which a saved fit does not hold. Give data= too.")
        _write_summary(stage, summary.document(result))
    with warnings.catch_warnings(record=True) as doubts:  # which are printed under the table
        warnings.simplefilter("always", UserWarning)
        is_map = task["name"] == "map"
        table, draw = (None, write_map(result, task, stage / "map.tif")) if is_map else answer(result, task, events)
    if table is not None:
        write_atomically(stage / f"{task['name']}.csv", csv_bytes(table))
        show(task["name"].replace("_", " ").capitalize(), table.head(MOST_SHOWN))
    for text in dict.fromkeys(str(doubt.message) for doubt in doubts):
        say("\n" + textwrap.fill(text, 110))
    if draw is not None:
        with warnings.catch_warnings(action="ignore"):  # the picture would repeat them
            write_atomically(stage / f"{task['name']}.png", as_png(draw, wide=len(result.labels.point) == 2))
    return result, _headline(result) if table is None else table


def _select(settings: Config, events: Events, stage: Path) -> Fit:
    task = settings["task"]
    table = select_components(events, task["maximum"], folds=task["folds"], **build_model(settings, events))
    _write_tables(stage, {"selection": table})
    show("Numbers of components", table)
    return _fit(settings | {"components": chosen_counts(table)}, events, stage)


def _predict(settings: Config, events: Events, stage: Path) -> tuple[Fit, pd.DataFrame]:
    task = settings["task"]
    result = load(task["fit"], [locate(name) for name in task["classes"]])
    domain, until, interval = result.model.basis.domain, task["history_until"], task["interval"]
    points = _grid(result, 51 if domain.dimension == 1 else 200) if task["points"] is None else task["points"]
    errors = {"level": task["level"], "method": task.get("method", "auto")}
    tables = {"predictions": result.predict(events, points, until, **errors)}
    if result.model.intensity is not None:
        tables["expected_events"] = result.expected_events(events, interval, until, ahead=task.get("ahead"), **errors)
    if task.get("sums"):
        tables["expected_sums"] = result.expected_sums(events, interval, until, ahead=task.get("ahead"), **errors)
    if result.model.terminals:
        tables["survival"] = result.survival(events, points, until, **errors)
    tables["scores"] = result.scores(events if until is None else known_at(result.model, events, until))
    with _saved(result, stage):
        _write_summary(stage, summary.document(result))
        _write_tables(stage, tables)
        if "expected_events" in tables:
            show("Expected numbers of events, first subjects", tables["expected_events"].head())
        else:
            show("Predictions, first rows", tables["predictions"].head())
        if "expected_sums" in tables:
            show("Expected sums of the responses, first subjects", tables["expected_sums"].head())
    return result, tables.get("expected_events", tables["predictions"])


def _experiment(settings: Config, stage: Path, folder: Path) -> pd.DataFrame:
    study = study_of(settings, folder)
    if uses_data(settings["experiment"]):
        events = build_events(settings)
        result = fit(events, settings["components"], **build_model(settings, events))
        result.save(stage / FIT)
        tables, document = tables_of(settings, study, result), summary.document(result)
    else:
        tables = tables_of(settings, study)
        document = {"converged": not study.failed, "replicates": study.finished, "not_converged": study.failed}
    _write_summary(stage, document)
    _write_tables(stage, tables)
    for name, table in tables.items():
        show(name.replace("_", " ").capitalize(), table)
    if study.finished:
        say(f"\n{study.failed} of {study.finished} replicates did not converge. They are included above.")
    first = next(iter(tables.values()))
    index = first.index  # a sweep names the basis itself, so a level that only says GIVEN is not wanted
    given = [at for at in range(index.nlevels) if set(index.get_level_values(at)) == {GIVEN}]
    return first.droplevel(given) if len(given) < index.nlevels else first


def _grid(result: Fit, count: int) -> np.ndarray:
    """Return evenly spread points, or the planned times if the responses have means only at those."""
    planned = planned_times(*result.model.responses)
    return result.model.grid(count) if planned is None else planned


@contextmanager
def _saved(result: Fit, stage: Path) -> Iterator[None]:
    """Save before anything else can go wrong. A fit that cannot be saved is refused only once its tables are safe."""
    try:
        result.save(stage / FIT)
    except InputError:
        yield
        raise
    yield


def _write_summary(stage: Path, document: Config) -> None:
    strict = json.loads(json.dumps(document), parse_constant=lambda _: None)  # JSON has no NaN
    write_atomically(stage / SUMMARY, (json.dumps(strict, indent=2) + "\n").encode())


def _write_tables(stage: Path, tables: dict[str, pd.DataFrame]) -> None:
    for name, table in tables.items():
        write_atomically(stage / f"{name}.csv", csv_bytes(table))
