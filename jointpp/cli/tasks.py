"""What the command does with its settings: fit, select, predict or experiment."""

import inspect
import json
import logging
import os
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from hydra.utils import get_object

from jointpp.cli.validation import is_users, uses_data
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.estimation.selection import chosen_counts
from jointpp.experiments.study import Study
from jointpp.results import summary
from jointpp.results.fit import Fit, load
from jointpp.results.fitting import fit, select_components
from jointpp.results.writing import csv_bytes

Settings = dict[str, Any]


def run(settings: Settings, stage: Path, folder: Path) -> bool:
    """Write the results to `stage`, and say whether the fit converged. A study keeps its progress in `folder`."""
    if "experiment" in settings:
        return _experiment(settings, stage, folder)
    task = {"fit": _fit, "select": _select, "predict": _predict}[settings["task"]["name"]]
    result, tables = task(settings, _build("data", settings))
    _write(stage, summary.document(result), tables)
    result.save(stage / "fit.safetensors")
    if settings["task"]["name"] != "predict":
        result.report(stage / "report.html")
    return result.converged


def _fit(settings: Settings, events: Events) -> tuple[Fit, dict[str, pd.DataFrame]]:
    print(f"Fitting {events}", file=sys.stderr)
    result = fit(events, settings["components"], independent=settings["independent"], **_model(settings, events))
    print(result.summary())
    scores = result.scores().assign(weight=result.weights())
    tables = {
        "cross_covariance": result.cross_covariance.rename_axis("score"),
        "cross_correlation": result.cross_correlation.rename_axis("score"),
        "estimates": result.intervals(),
        "curves": result.bands(events.domain.grid(201 if events.domain.dimension == 1 else 1000)),
        "scores": scores,
    }
    if replicates := settings["task"].get("bootstrap"):
        draws = result.bootstrap(
            replicates, settings["task"]["bootstrap_method"], settings["seed"], settings["workers"]
        )
        tables["bootstrap"] = draws.intervals().assign(failed=draws.failed)
        _show(f"Bootstrap ({draws.method}): {draws.failed} of {replicates} replicates failed", draws.intervals())
    return result, tables


def _select(settings: Settings, events: Events) -> tuple[Fit, dict[str, pd.DataFrame]]:
    task = settings["task"]
    table = select_components(events, task["maximum"], folds=task["folds"], **_model(settings, events))
    _show("Numbers of components", table)
    result, tables = _fit(settings | {"components": chosen_counts(table)}, events)
    return result, tables | {"selection": table}


def _predict(settings: Settings, events: Events) -> tuple[Fit, dict[str, pd.DataFrame]]:
    task = settings["task"]
    result = load(task["fit"], [_locate(name) for name in task["classes"]])
    domain, until, interval = result.model.basis.domain, task["history_until"], task["interval"]
    points = domain.grid(51 if domain.dimension == 1 else 200) if task["points"] is None else task["points"]
    tables = {"predictions": result.predict(events, points, until, task["level"])}
    tables["expected_events"] = result.expected_events(events, interval, until, task["level"])
    _show("Expected numbers of events, first subjects", tables["expected_events"].head())
    return result, tables | {"scores": result.scores(result._comparable(events, until))}


def _experiment(settings: Settings, stage: Path, folder: Path) -> bool:
    study = Study(
        folder / "replicates", settings["seed"], settings["workers"], settings["starts"], settings["smoothing"]
    )
    if uses_data(settings["experiment"]):
        events = _build("data", settings)
        result = fit(events, settings["components"], **_model(settings, events))
        result.save(stage / "fit.safetensors")
        tables, document = _build("experiment", settings, study, result), summary.document(result)
    else:
        tables = _build("experiment", settings, study)
        document = {"converged": not study.failed, "replicates": study.finished, "not_converged": study.failed}
    for name, table in tables.items():
        _show(name.replace("_", " ").capitalize(), table)
    if study.finished:
        print(f"\n{study.failed} of {study.finished} replicates did not converge. They are included above.")
    _write(stage, document, tables)
    return True


def _model(settings: Settings, events: Events) -> Settings:
    parts = {group: _build(group, settings) for group in ("latent", "family")}
    parts["basis"] = _build("basis", settings, events.domain)
    return parts | {key: settings[key] for key in ("smoothing", "starts", "seed", "workers")}


def _build(group: str, settings: Settings, *arguments: Any) -> Any:
    """Call a group's `_target_` with its options. Those left at null keep the target's defaults."""
    options = {key: value for key, value in settings[group].items() if value is not None}
    name = options.pop("_target_")
    target = _locate(name)
    try:
        inspect.signature(target).bind(*arguments, **options)
    except TypeError as error:
        raise InputError(f"The options of {group} do not suit {name}: {error}.") from None
    return target(*arguments, **options)


def _locate(name: str) -> Any:
    if is_users(name) and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    logging.getLogger("hydra.utils").disabled = True  # it would log the error as well as raise it
    try:
        return get_object(name)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot import {name!r}: {error.__cause__ or error}") from None


def _show(title: str, table: pd.DataFrame) -> None:
    numbered = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    text = table.to_string(
        index=not numbered, na_rep="-", float_format=lambda x: f"{x:.1f}" if abs(x) >= 100 else f"{x:.3g}"
    )
    print(f"\n{title}\n{text}")


def _write(stage: Path, document: Settings, tables: dict[str, pd.DataFrame]) -> None:
    strict = json.loads(json.dumps(document), parse_constant=lambda _: None)  # JSON has no NaN
    (stage / "summary.json").write_text(json.dumps(strict, indent=2) + "\n")
    for name, table in tables.items():
        (stage / f"{name}.csv").write_bytes(csv_bytes(table))
