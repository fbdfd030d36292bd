"""Let paths and column names be typed as they are, by quoting them for Hydra's override grammar."""

import re

_TEXT = {"output", "workers", "task.fit", "task.history_until"} | {
    f"data.{key}"
    for key in ("path", "subject", "response", "subjects", "start", "end", "scheduled", "origin", "decimal", "sheet")
}
_TEXT_OR_LIST = {"data.point", "data.covariates", "data.categorical", "data.domain", "task.points", "task.interval"}
_MAY_BE_NUMBERS = {"workers", "task.history_until", "data.subjects", "data.domain", "task.points", "task.interval"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def quote(argument: str, sweeping: bool) -> str:
    """Commas part the values of a sweep, and are ordinary characters otherwise."""
    prefixed, equals, value = argument.partition("=")
    key = prefixed.lstrip("+")
    if key.endswith("._target_"):
        return f"++{key}{equals}{value}"
    if not equals or key not in _TEXT | _TEXT_OR_LIST:
        return argument
    values = _split(value) if sweeping and value != "," else [value]
    return f"{prefixed}={','.join(_literal(key, each) for each in values)}"


def _literal(key: str, value: str) -> str:
    if value == "null" or (len(value) > 1 and value[0] == value[-1] and value[0] in "'\""):
        return value
    if key in _MAY_BE_NUMBERS and (_NUMBER.fullmatch(value) or re.fullmatch(r"(range|choice)\([\d.,\s]+\)", value)):
        return value
    if key in _TEXT_OR_LIST and value[:1] + value[-1:] in ("[]", "()" if key in _MAY_BE_NUMBERS else "[]"):
        return f"[{','.join(_literal(key, item.strip()) for item in _split(value[1:-1]) if item.strip())}]"
    # Backslashes are special only before a quote, before an interpolation, and at the end.
    value = re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    return "'" + re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), value) + "'"


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and outside a quoted item."""
    items, depth, quote_mark = [""], 0, ""
    for character in text:
        if character == "," and not depth and not quote_mark:
            items.append("")
            continue
        if character == quote_mark:
            quote_mark = ""
        elif character in "'\"" and not items[-1].strip():
            quote_mark = character
        elif not quote_mark:
            depth += (character in "([") - (character in ")]" and depth > 0)
        items[-1] += character
    return items
