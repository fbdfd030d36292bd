"""Running an experiment, built in or the user's, and checking what it returns."""

import inspect
import re
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jointpp.api.fit import Fit
from jointpp.cli.building import Config, build, build_model, locate
from jointpp.cli.validation import is_users
from jointpp.data.events import Events
from jointpp.errors import InputError
from jointpp.experiments.study import GIVEN, Study


def study_of(settings: Config, folder: Path) -> Study:
    """Return the study that keeps its progress in this folder, and fits with the options that were chosen."""
    chosen = {key: settings[key] for key in settings["chosen"]}
    groups = [settings["experiment"], *chosen.values(), *settings["parts"], *settings["family"].values()]
    targets = [group["_target_"] for group in groups if isinstance(group, dict) and "_target_" in group]
    return Study(
        folder / "replicates",
        **{key: settings[key] for key in ("seed", "workers", "starts", "smoothing")},
        chosen=chosen,
        build=partial(_arguments, settings),
        sources=[_source(target) for target in targets if is_users(target)],
    )


def tables_of(settings: Config, study: Study, *fit: Fit) -> dict[str, pd.DataFrame]:
    """Run the experiment, and return its tables by the names of their files."""
    options = {key: value for key, value in settings["experiment"].items() if key != "uses_data"}
    target = options["_target_"]
    if "basis" in study.chosen and not is_users(target):
        options |= dict.fromkeys(options.keys() & {"basis", "knots"}, GIVEN)
    tables = build("experiment", options, study, *fit)
    if not (isinstance(tables, dict) and tables and all(isinstance(one, pd.DataFrame) for one in tables.values())):
        raise InputError(
            f"{target} must return a dict of DataFrames, such as {{'errors': table}}; got a {type(tables).__name__}."
        )
    for name in tables:
        if not (isinstance(name, str) and re.fullmatch(r"\w[\w .-]*", name)):
            raise InputError(f"{target} returned a table called {name!r}. Give it a name that a file can have.")
    return tables


def _arguments(settings: Config, events: Events) -> dict[str, Any]:
    built = build_model(settings, events) | {"components": settings["components"]}
    return {key: built[key] for key in settings["chosen"]}


def _source(target: str) -> str:
    with suppress(OSError, TypeError):  # as for a compiled module
        return Path(inspect.getfile(locate(target))).read_text(encoding="utf-8", errors="replace")
    return ""
