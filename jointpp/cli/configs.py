"""The config that a run saves, and how a later run takes it up again."""

import argparse
import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from jointpp.errors import InputError

GROUPS = ("task", "data", "basis", "latent", "family", "experiment")
SAVED = "saved"  # the choice from each group that a saved config stands for
_BUILT_IN, _USERS = "config", "users_config"


def as_yaml(config: DictConfig, **changes: Any) -> str:
    """Return the resolved options, written so that every text reads back as itself."""
    options: Any = OmegaConf.to_container(config, resolve=True)
    return OmegaConf.to_yaml(_escaped(options | changes))


def escaped(text: str) -> str:
    """Return text in which OmegaConf finds no interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


@contextmanager
def with_users_config(words: list[str]) -> Iterator[list[str]]:
    """Yield the command's arguments, changed if Hydra could not take the user's config as it is.

    Hydra would prefer the built-in config to a user's of the same name. And a saved config has no list of defaults, so
    nothing could be chosen from a group in place of what it holds.
    """
    parser = argparse.ArgumentParser(prog="jointpp", add_help=False)
    parser.add_argument("--config-dir", "-cd")
    parser.add_argument("--config-name", "-cn", default=_BUILT_IN)
    parser.add_argument("--cfg", "-c")  # which would otherwise pass for an abbreviation
    given, _ = parser.parse_known_args(words)
    name = given.config_name.removesuffix(".yaml")
    file = Path(given.config_dir or ".", f"{name}.yaml")
    if given.config_dir is None or not file.is_file():
        if given.config_dir is not None and name == _BUILT_IN and given.config_name in words:
            raise InputError(f"There is no file {str(file)!r}.")
        yield words
        return
    options, store = _read(file), ConfigStore.instance()
    if "defaults" in options and name != _BUILT_IN:
        yield words
        return
    before = copy.deepcopy(store.repo)
    if "defaults" not in options:
        chosen = [group for group in GROUPS if isinstance(options.get(group), dict)]
        for group in chosen:
            store.store(SAVED, options.pop(group), group)
        options["defaults"] = [_BUILT_IN, "_self_", *({f"override {group}": SAVED} for group in chosen)]
    store.store(_USERS, options)
    last_flag = next((at for at, word in enumerate(words) if "=" in word and not word.startswith("-")), len(words))
    try:
        yield [*words[:last_flag], f"--config-name={_USERS}", *words[last_flag:]]
    finally:
        store.repo = before


def _read(file: Path) -> dict[str, Any]:
    try:
        options: Any = OmegaConf.to_container(OmegaConf.load(file))
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read the config {str(file)!r}: {error}") from None
    if not isinstance(options, dict):
        raise InputError(f"The config {str(file)!r} must hold options by name, and not a list.")
    return options


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _escaped(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_escaped(entry) for entry in value]
    return escaped(value) if isinstance(value, str) else value
