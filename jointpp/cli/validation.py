"""Refuse mistaken options before torch is imported. No option is ever ignored."""

import re
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from jointpp.cli.configs import GROUPS
from jointpp.cli.overrides import DATA_BY_NAME, DATA_PREFIXES, FAMILIES, by_name
from jointpp.errors import InputError, check_choice, check_count, check_fraction, suggestion
from jointpp.options import (
    METHODS,
    PLAIN_OPTIONS,
    SCHEMES,
    check_components,
    check_flag,
    check_pair,
    check_smoothing,
    check_workers,
    plain_options,
)

_HYDRAS = ("defaults", "hydra")  # keys that never reach the settings
# The tasks that ask a question of a fit.
QUESTIONS = (
    "means",
    "contrasts",
    "sensitivity",
    "totals",
    "map",
    "total_effects",
    "term_tests",
    "covariance_surface",
    "validate",
)
_OF_THE_MODEL = {"components", "smoothing", "basis", "latent", "family", "mend", "parts", *PLAIN_OPTIONS} - {
    "starts",
    "seed",
}
_UNUSED = {
    "task=select": {"components", "independent"},
    "task=predict": {*_OF_THE_MODEL, "starts", "workers"},
    "a saved fit": {*_OF_THE_MODEL, "starts", "workers"},
    "a simulation study": {"task", "data", *_OF_THE_MODEL} - {"smoothing", "basis", "latent"},
    "an experiment": {"task", "independent", "family", "mend"},
    "your study": {"task", "data", "mend"},
    "your experiment": {"task", "mend"},
}


def validated(config: DictConfig, overrides: list[str], is_saved: bool = False) -> dict[str, Any]:
    """Check the config, which may be one that a run saved, and its overrides. Return it as plain data."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"These options need a value: {', '.join(missing)}. See jointpp --help.")
    settings: Any = OmegaConf.to_container(config, resolve=True)
    defaults = {name: default for name, (default, _) in PLAIN_OPTIONS.items()} | {"mend": False, "parts": []}
    settings = defaults | settings  # a config that was saved by an earlier release may lack some
    _check_keys(settings, str(OmegaConf.to_container(config)))
    action = f"task={settings['task']['name']}"
    if settings["task"]["name"] in QUESTIONS and settings["task"]["fit"] is not None:
        action = "a saved fit"
    if "experiment" in settings:
        action = "an experiment" if uses_data(settings["experiment"]) else "a simulation study"
        if is_users(settings["experiment"]["_target_"]):
            action = "your experiment" if uses_data(settings["experiment"]) else "your study"
    for override in overrides:
        prefixed = override.partition("=")[0]
        key = prefixed.lstrip("+~")
        group = key.partition(".")[0]
        users_class = isinstance(settings.get(group), dict) and is_users(settings[group].get("_target_", "jointpp."))
        known = users_class or key in GROUPS or key in _known_options() or _names_a_column(key, settings)
        if prefixed.startswith("~") or not known:
            raise InputError(unknown_option(key))
        if group in _UNUSED.get(action, ()):
            raise InputError(f"{key} has no effect on {action}. Leave it out.")
        if "." in key and group in ("task", "experiment") and prefixed != key and not users_class:
            raise InputError(unknown_option(key))
    given = {override.partition("=")[0].lstrip("+") for override in overrides}
    built_in = settings["data"]["_target_"].endswith("paper_design")
    names_data = any(key.partition(".")[0] == "data" for key in given)
    names_data |= is_saved and settings["task"]["name"] in ("predict", "totals", "validate")  # which need data
    settings["data_given"] = names_data or not built_in
    if action == "task=predict" and not names_data:
        raise InputError(
            "task=predict needs the subjects to predict for: give data=file and its options, as for a fit."
        )
    if "task.bootstrap_method" in given and not settings["task"]["bootstrap"]:
        raise InputError("task.bootstrap_method has no effect without replicates. Give task.bootstrap=200 too.")
    settings["chosen"] = _chosen(settings, given, _UNUSED.get(action, set()))
    if "basis" in settings["chosen"] and action == "a simulation study":
        for key in given & {"experiment.basis", "experiment.knots"}:
            raise InputError(f"basis replaces {key}. Give only one of them.")
    _restore_names(settings)
    _check_values(settings)
    return settings


def is_users(target: str) -> bool:
    return not target.startswith("jointpp.")


def uses_data(experiment: dict[str, Any]) -> bool:
    return bool(experiment.get("uses_data"))


def unknown_option(key: str) -> str:
    known = _known_options()
    if re.fullmatch(r"family\.[^.]+", key) and key not in known:
        return f"There is no option {key!r}. A response's family is one of {', '.join(FAMILIES)}."
    if key in known:
        return f"{key} is an option of {' or '.join(known[key])}. Choose that too, and give it as {key}=VALUE."
    return f"There is no option {key!r}.{suggestion(key, [*known, *GROUPS])} See jointpp --help."


@cache
def _known_options() -> dict[str, list[str]]:
    """Every option, with the choices that have it."""
    folder = Path(str(resources.files("jointpp.conf")))
    known = {str(key): ["every run"] for key in OmegaConf.load(folder / "config.yaml") if key not in _HYDRAS}
    for file in sorted(folder.glob("*/*.yaml")):
        group, options = file.parent.name, DictConfig(OmegaConf.load(file))
        for key in options.get(group, options):
            known.setdefault(f"{group}.{key}", []).append(f"{group}={file.stem}")
    return known


def _chosen(settings: dict[str, Any], given: set[str], unused: set[str]) -> list[str]:
    """Return the options of the model that were typed, or that differ from their defaults. A study fits with those."""
    folder = Path(str(resources.files("jointpp.conf")))
    defaults: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
    for choice in ("basis/auto", "latent/gaussian", "family/normal"):
        defaults[choice.partition("/")[0]] = OmegaConf.to_container(OmegaConf.load(folder / f"{choice}.yaml"))
    typed = {key.partition(".")[0] for key in given} - {"basis"}  # the automatic basis is the study's own
    options = _OF_THE_MODEL - unused - {"smoothing"}
    return sorted(key for key in options - {"mend"} if key in typed or _stated(settings[key]) != _stated(defaults[key]))


def _stated(value: Any) -> Any:
    return {key: entry for key, entry in value.items() if entry is not None} if isinstance(value, dict) else value


def _check_keys(settings: dict[str, Any], unresolved: str) -> None:
    """Refuse unknown keys in a user's config file. A group with a `_target_` is checked when it is built."""
    referred_to = re.findall(r"\$\{\.*(\w+)", unresolved)  # a key of the user's own may serve other options
    for key in settings:
        if key not in (*GROUPS, *_known_options(), *referred_to):
            raise InputError(unknown_option(str(key)))
    for key in (*(key for key in _known_options() if "." not in key), *GROUPS[:-1]):
        if key not in settings:
            raise InputError(f"The config has no {key}. Begin your own with `defaults: [config, _self_]`.")
    for group in GROUPS:
        needed = "name" if group == "task" else "_target_"
        if group in settings and not (isinstance(settings[group], dict) and needed in settings[group]):
            raise InputError(f"Choose the {group} in your config's defaults, with `override {group}: NAME`.")
    check_choice("task", settings["task"]["name"], ("fit", "select", "predict", *QUESTIONS))
    for key in settings["task"]:
        if f"task={settings['task']['name']}" not in _known_options().get(f"task.{key}", ()):
            raise InputError(unknown_option(f"task.{key}"))


def _names_a_column(key: str, settings: dict[str, Any]) -> bool:
    """Return whether a key holds a user's name, as `data.where.test` and `family.hepato._target_` do."""
    if response := re.match(r"family(?:@family)?\.([^.]+)", key):
        return isinstance(settings["family"].get(response[1]), dict)
    if key.startswith(("formula.", "link.")):
        return True
    return key.count(".") == 2 and key.startswith(DATA_PREFIXES) and "where" in settings["data"]


def _restore_names(settings: dict[str, Any]) -> None:
    for key in set(DATA_BY_NAME) & set(settings["data"]):
        settings["data"][key] = by_name(settings["data"][key])
    if "by" in settings["task"]:
        settings["task"]["by"] = by_name(settings["task"]["by"])
    over = settings["task"].get("over")
    if isinstance(over, list) and all(isinstance(pair, list) and pair and isinstance(pair[0], str) for pair in over):
        settings["task"]["over"] = by_name(over)  # a stratum, and not two pairs of bounds
    for key in ("formula", "link"):
        settings[key] = by_name(settings[key])
    for counts in (settings["components"], settings["task"].get("maximum")):
        if isinstance(counts, list) and len(counts) == 2:
            counts[1] = by_name(counts[1])


def _check_values(settings: dict[str, Any]) -> None:
    task = settings["task"]
    check_components(settings["components"])
    check_smoothing(settings["smoothing"])
    plain_options(settings)
    check_flag("mend", settings["mend"])
    check_workers(settings["workers"])
    if not isinstance(task.get("classes", []), list):
        raise InputError(f"task.classes must be a list, such as [mine.Fourier]; got {task['classes']!r}.")
    parts = settings["parts"]
    if not isinstance(parts, list) or not all(isinstance(part, dict) and "_target_" in part for part in parts):
        raise InputError(f"parts must be a list such as [{{_target_:mine.Weight,name:weight}}]; got {parts!r}.")
    if not settings["output"]:
        raise InputError("output must name a folder.")
    if task.get("bootstrap", 0) != 0:
        check_count("task.bootstrap", task["bootstrap"], 2)
    check_choice("task.bootstrap_method", task.get("bootstrap_method", "wild"), SCHEMES)
    check_pair("task.maximum", task.get("maximum") or (1, 1))
    if check_count("task.derivative", task.get("derivative", 0), 0) > 2:
        raise InputError(f"task.derivative must be 0, 1 for slopes or 2 for accelerations; got {task['derivative']}.")
    check_choice("task.method", task.get("method", "auto"), ("auto", *METHODS))
    check_fraction("task.level", task.get("level", 0.95))
    check_count("experiment.replicates", settings.get("experiment", {}).get("replicates", 2), 2)
    for key, path in (("data.path", settings["data"].get("path")), ("task.fit", task.get("fit"))):
        if path is not None and not Path(path).expanduser().exists():
            raise InputError(f"{key}: there is no file {path!r}.")
