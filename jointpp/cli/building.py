"""From the config's groups to the objects that they describe."""

import inspect
import logging
import os
import sys
from typing import Any

from hydra.utils import get_object

from jointpp.cli.overrides import as_list
from jointpp.cli.validation import is_users
from jointpp.data.events import Events
from jointpp.datasets import nafld, pbc
from jointpp.errors import InputError, some, suggestion
from jointpp.options import PLAIN_OPTIONS
from jointpp.reading.formats.files import open_table
from jointpp.reading.options import Options
from jointpp.reading.read import read_events

Config = dict[str, Any]


def build_events(settings: Config) -> Events:
    """Read or make the data. `data.response=[a,b]` is a list, unless the file has a column called just that."""
    data = settings["data"]
    if locate(data["_target_"]) is read_events and (names := as_list(data.get("response"))):
        options = Options.of(data)
        wanted = [*options.event_columns, *names]
        table = open_table(data["path"], wanted, options.spelling, "the events", options.used_columns)
        data = data | {"path": table, "response": data["response"] if data["response"] in table else names}
    elif locate(data["_target_"]) in (nafld, pbc):
        terminal = {"true": True, "false": False}.get(str(data["terminal"]).lower(), data["terminal"])  # typed as text
        data = data | {"response": as_list(data["response"]) or data["response"], "terminal": terminal}
    return build("data", data)


def build_model(settings: Config, events: Events) -> Config:
    """The arguments that `fit` and `select_components` share."""
    automatic = [value for value in settings["basis"].values() if value is not None] == ["jointpp.basis.default_basis"]
    return {
        "latent": build("latent", settings["latent"]),
        "family": _families(settings["family"], events),
        "parts": [_part(description) for description in settings["parts"]],
        "basis": None if automatic else build("basis", settings["basis"], events.domain),
    } | {key: settings[key] for key in (*PLAIN_OPTIONS, "smoothing", "workers")}


def build(group: str, description: Config, *arguments: Any) -> Any:
    """Call a `_target_` with its options. Those left at null keep the target's defaults."""
    options = {key: value for key, value in description.items() if value is not None}
    name = options.pop("_target_")
    target = locate(name)
    if target is read_events:  # which takes None for any default, and for the lack of a response
        return read_events(**{key: value for key, value in description.items() if key != "_target_"})
    try:
        inspect.signature(target).bind(*arguments, **options)
    except TypeError as error:
        raise InputError(f"The options of {group} do not suit {name}: {error}.") from None
    return target(*arguments, **options)


def locate(name: str) -> Any:
    if is_users(name) and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    logging.getLogger("hydra.utils").disabled = True  # it would log the error as well as raise it
    try:
        return get_object(name)
    except (ImportError, ValueError) as error:
        raise InputError(f"Cannot import {name!r}: {error.__cause__ or error}") from None


def _part(description: Config) -> Any:
    """Build a user's part. Its family, if it is given one, has a `_target_` of its own."""
    family = description.get("family")
    return build("parts", description | ({"family": build("family", family)} if isinstance(family, dict) else {}))


def _families(group: Config, events: Events) -> Any:
    """One family, or one for each response if any has its own `_target_` within the group."""
    named = {key: value for key, value in group.items() if isinstance(value, dict) and "_target_" in value}
    usual = {key: value for key, value in group.items() if key not in named}
    if not named:
        return build("family", usual)
    responses, named = events.labels.responses, {str(key): value for key, value in named.items()}
    if unknown := [name for name in named if name not in responses]:
        raise InputError(
            f"family names {unknown[0]!r}, which is not among the responses, {some(map(repr, responses), 20)}."
            f"{suggestion(unknown[0], responses)}"
        )
    families = {
        name: build(f"family.{name}", named[name]) if name in named else build("family", usual) for name in responses
    }
    return families if events.labels.listed else families[responses[0]]
