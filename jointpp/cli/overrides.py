"""Let paths and column names be typed as they are, by quoting them for Hydra's override grammar."""

import re
from typing import Any

from jointpp.cli.configs import escaped
from jointpp.errors import InputError
from jointpp.reading.options import ONE_COLUMN

_COLUMNS = ("response", *ONE_COLUMN)
_TEXT = {"output", "workers", "formula", "task.fit", "task.of", "task.area", "task.subject"} | {
    f"data.{key}" for key in ("path", "maps", "trials", "origin", "decimal", "sheet", "crs", *_COLUMNS)
}
_TIMES = ("task.points", "task.interval", "task.history_until", "task.horizon", "task.since", "task.over")
_LISTS = ("point", "covariates", "categorical", "varying", "censored", "causes", "subjects", "subjects_id", "domain")
_TEXT_OR_LIST = {"effect_curves", "task.by", *_TIMES, *(f"data.{key}" for key in _LISTS)}
_MAY_BE_NUMBERS = {"workers", "task.area", "task.subject", "data.subjects", "data.domain", *_TIMES}
FAMILIES = (
    "normal",
    "bernoulli",
    "binomial",
    "poisson",
    "negative_binomial",
    "gamma",
    "tweedie",
    "ordinal",
    "student_noise",
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
DATA_BY_NAME = (
    "where",
    "subjects_where",
    "transform",
    "trials",
    "causes",
    "maps",
    "words",
)  # these may hold {name:value,...}
DATA_PREFIXES = tuple(f"data.{key}." for key in DATA_BY_NAME)  # or take one name at a time
_BY_NAME = (*(f"data.{key}" for key in DATA_BY_NAME), "components", "link", "task.maximum", "task.by", "task.over")
_ESCAPED = "hex_"  # begins a key such as response[bili], which Hydra would take for an index
_BARE = re.compile(r"true|false|null|0|-?[1-9]\d*")  # within those, other values are text: a code 007 is not 7
_KEY = re.compile(r"(?!(true|false|null|inf|nan)$)[a-z_]\w*", re.ASCII | re.IGNORECASE)


def quote(argument: str, sweeping: bool) -> str:
    """Return an OPTION=VALUE argument as Hydra must be given it. Commas are special only in a sweep."""
    prefixed, equals, value = argument.partition("=")
    key = prefixed.lstrip("+")
    if key.endswith("._target_"):
        return f"++{key}{equals}{value}"
    if re.fullmatch(r"family\.\w+", prefixed) and value in FAMILIES:
        return f"+family@{argument}"
    values = _split(value) if sweeping and value != "," else [value]
    if (one := re.fullmatch(r"(formula|link)\.(.+)", key)) is not None:
        typed = as_literal(_unquoted(value)) if one[1] == "formula" else _nested(value)
        name = one[2] if _KEY.fullmatch(one[2]) else _ESCAPED + one[2].encode().hex()
        return f"++{one[1]}.{name}={typed}"
    if key == "formula" and value[:1] + value[-1:] == "{}":
        entries = (_split(item, ":") for item in _split(value[1:-1]))
        pairs = (
            f"[{as_literal(_unquoted(name.strip()))},{as_literal(_unquoted(':'.join(rest).strip()))}]"
            for name, *rest in entries
        )
        return f"{prefixed}=[{','.join(pairs)}]"
    if key.startswith(DATA_PREFIXES):
        return f"++{key}={','.join(map(_nested, values))}"
    if key in _BY_NAME and "{" in value.replace("${", ""):
        return f"{prefixed}={','.join(map(_nested, values))}"
    if not equals or key not in _TEXT | _TEXT_OR_LIST:
        return argument
    return f"{prefixed}={','.join(_literal(key, each) for each in values)}"


def with_new_options(overrides: list[str]) -> list[str]:
    """Let a group whose `_target_` is named take that target's options, which no config lists."""
    groups = tuple(named[1] for override in overrides if (named := re.match(r"\+*([^=]+\.)_target_=", override)))
    return [f"++{override}" if override.startswith(groups) else override for override in overrides]


def as_typed(override: str) -> tuple[str, str]:
    """Return the option and the value of an override, without what `quote` added."""
    key, _, value = override.partition("=")
    return key.lstrip("+").rpartition("@")[2], _unquoted(value)


def family_by_response(argument: str) -> list[str]:
    """Rewrite `family={hepato:bernoulli}` as `family.hepato=bernoulli`, and leave any other argument as it is."""
    if not (listed := re.fullmatch(r"family=\{(.*)\}", argument)):
        return [argument]
    return ["family." + "=".join(part.strip() for part in item.split(":", 1)) for item in _split(listed[1])]


def by_name(value: Any) -> Any:
    """The dict that was typed. Hydra's keys cannot be quoted, so one with an awkward name travels as pairs."""
    pairs = isinstance(value, list) and all(isinstance(pair, list) and len(pair) == 2 for pair in value)
    value = dict(value) if pairs and value else value
    return {_unescaped(key): entry for key, entry in value.items()} if isinstance(value, dict) else value


def as_list(text: Any) -> list[str] | None:
    """The names in "[a,b]", or None for other text."""
    if not isinstance(text, str) or text[:1] + text[-1:] != "[]":
        return None
    return [_unquoted(item.strip()) for item in _split(text[1:-1]) if item.strip()]


def _unescaped(key: Any) -> Any:
    return bytes.fromhex(key.removeprefix(_ESCAPED)).decode() if str(key).startswith(_ESCAPED) else key


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""


def _unquoted(value: str) -> str:
    return value[1:-1] if _is_quoted(value) else value


def _nested(value: str) -> str:
    value = value.strip()
    ends = value[:1] + value[-1:]
    if ends not in ("[]", "{}"):
        return value if _BARE.fullmatch(value) or _is_quoted(value) else as_literal(value)
    items = [item for item in _split(value[1:-1]) if item.strip()]
    if ends == "[]":
        return f"[{','.join(map(_nested, items))}]"
    entries = {}
    for item in items:
        name, *rest = _split(item, ":")
        if not rest or (name := _unquoted(name.strip())) in entries:
            raise InputError(f"Cannot read {value!r}: write each name once, as in {{test:[hdl,sbp],site:2}}.")
        entries[name] = _nested(":".join(rest))
    if all(map(_KEY.fullmatch, entries)):
        return "{" + ",".join(f"{name}:{entry}" for name, entry in entries.items()) + "}"
    return "[" + ",".join(f"[{as_literal(name)},{entry}]" for name, entry in entries.items()) + "]"


def _literal(key: str, value: str) -> str:
    if value == "null" or _is_quoted(value):
        return value
    if key in _MAY_BE_NUMBERS and (_NUMBER.fullmatch(value) or re.fullmatch(r"(range|choice)\([\d.,\s]+\)", value)):
        return value
    ends = value[:1] + value[-1:]
    if key in _TEXT_OR_LIST and (ends == "[]" or (ends == "()" and key in _MAY_BE_NUMBERS)):
        return f"[{','.join(_literal(key, item.strip()) for item in _split(value[1:-1]) if item.strip())}]"
    return as_literal(value)


def as_literal(value: str) -> str:
    """Quote text for Hydra. Backslashes are special only before a quote, before an interpolation, and at the end."""
    value = escaped(value)
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), value) + "'"


def _split(text: str, separator: str = ",") -> list[str]:
    """Split the text at the separators that are outside brackets and outside a quoted item."""
    items, depth, quote_mark = [""], 0, ""
    for character in text:
        if character == separator and not depth and not quote_mark:
            items.append("")
            continue
        if character == quote_mark:
            quote_mark = ""
        elif character in "'\"" and items[-1].strip()[-1:] in ("", "[", "{", ":", ","):
            quote_mark = character
        elif not quote_mark:
            depth += (character in "([{") - (character in ")]}" and depth > 0)
        items[-1] += character
    return items
