"""Refuse mistaken options before torch is imported. No option is ever ignored."""

from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from jointpp.errors import InputError, check_choice, check_count, check_fraction, suggestion
from jointpp.options import SCHEMES, check_components, check_pair, check_smoothing

_GROUPS = ("task", "data", "basis", "latent", "family", "experiment")
_UNUSED = {
    "task=select": {"components", "independent"},
    "task=predict": {"components", "smoothing", "independent", "starts", "workers", "basis", "latent", "family"},
    "a simulation study": {"task", "data", "components", "independent", "basis", "latent", "family"},
    "an experiment": {"task", "independent", "latent", "family"},
}


def validated(config: DictConfig, overrides: list[str]) -> dict[str, Any]:
    """The resolved config as plain data."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"These options need a value: {', '.join(missing)}. See jointpp --help.")
    settings: Any = OmegaConf.to_container(config, resolve=True)
    action = f"task={settings['task']['name']}"
    if "experiment" in settings:
        action = "an experiment" if uses_data(settings["experiment"]) else "a simulation study"
    for override in overrides:
        prefixed = override.partition("=")[0]
        key = prefixed.lstrip("+~")
        group = key.partition(".")[0]
        own_class = isinstance(settings.get(group), dict) and is_users(settings[group].get("_target_", "jointpp."))
        if prefixed.startswith("~") or not (own_class or key in _GROUPS or key in _known_options()):
            raise InputError(unknown_option(key))
        if group in _UNUSED.get(action, ()):
            raise InputError(f"{key} has no effect on {action}. Leave it out.")
        if "." in key and group in ("task", "experiment") and prefixed != key and not own_class:
            raise InputError(unknown_option(key))
    given = {override.partition("=")[0].lstrip("+") for override in overrides}
    if action == "task=predict" and not any(key.partition(".")[0] == "data" for key in given):
        raise InputError(
            "task=predict needs the subjects to predict for: give data=file and its options, as for a fit."
        )
    if "task.bootstrap_method" in given and not settings["task"]["bootstrap"]:
        raise InputError("task.bootstrap_method has no effect without replicates. Give task.bootstrap=200 too.")
    _check_values(settings)
    return settings


def is_users(target: str) -> bool:
    return not target.startswith("jointpp.")


def uses_data(experiment: dict[str, Any]) -> bool:
    return ".auction." in experiment["_target_"]


def unknown_option(key: str) -> str:
    known = _known_options()
    if key in known:
        return f"{key} is an option of {' or '.join(known[key])}. Choose that too, and give it as {key}=VALUE."
    return f"There is no option {key!r}.{suggestion(key, [*known, *_GROUPS])} See jointpp --help."


@cache
def _known_options() -> dict[str, list[str]]:
    """Every option, with the choices that have it."""
    folder = Path(str(resources.files("jointpp.conf")))
    known = {str(key): ["every run"] for key in OmegaConf.load(folder / "config.yaml") if key != "defaults"}
    for file in sorted(folder.glob("*/*.yaml")):
        group, options = file.parent.name, DictConfig(OmegaConf.load(file))
        for key in options.get(group, options):
            known.setdefault(f"{group}.{key}", []).append(f"{group}={file.stem}")
    return known


def _check_values(settings: dict[str, Any]) -> None:
    task = settings["task"]
    check_components(settings["components"])
    check_smoothing(settings["smoothing"])
    check_count("starts", settings["starts"], 1)
    check_count("seed", settings["seed"], 0)
    check_choice("task", task["name"], ("fit", "select", "predict"))
    if not isinstance(settings["independent"], bool):
        raise InputError(f"independent must be true or false; got {settings['independent']!r}.")
    if not isinstance(settings["workers"], str):
        check_count("workers", settings["workers"], 1)
    elif ":" not in settings["workers"]:
        raise InputError(f"workers must be a count or an address like tcp://host:8786; got {settings['workers']!r}.")
    if not isinstance(task.get("classes", []), list):
        raise InputError(f"task.classes must be a list, such as [mine.Fourier]; got {task['classes']!r}.")
    if not settings["output"]:
        raise InputError("output must name a folder.")
    if task.get("bootstrap", 0) != 0:
        check_count("task.bootstrap", task["bootstrap"], 2)
    check_choice("task.bootstrap_method", task.get("bootstrap_method", "wild"), SCHEMES)
    check_pair("task.maximum", task.get("maximum", (1, 1)))
    check_fraction("task.level", task.get("level", 0.95))
    check_count("experiment.replicates", settings.get("experiment", {}).get("replicates", 2), 2)
    for key, path in (("data.path", settings["data"].get("path")), ("task.fit", task.get("fit"))):
        if path is not None and not Path(path).expanduser().exists():
            raise InputError(f"{key}: there is no file {path!r}.")
