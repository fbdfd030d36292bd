"""Read the data frames that R saved in an rds or RData file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data.cells import as_text
from jointpp.errors import InputError
from jointpp.reading.formats.header import chosen_sheets, only_match
from jointpp.reading.formats.request import Request
from jointpp.reading.formats.statistical import from_epoch
from jointpp.reading.table import Table

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_EPOCH = "1970-01-01"
_VECTORS = ("LGL", "INT", "REAL", "STR")
_LATIN_1, _UTF_8 = 4, 8  # the bits by which R marks a string's encoding


def read_r(content: bytes, name: str, request: Request) -> Table:
    """Read the data frame that has the wanted columns. Those of a workspace or of a list count as sheets."""
    import rdata  # noqa: F401  (so that an error names the package, and not one of its modules)

    from jointpp.reading.formats.rserial import saved_objects

    encoding = request.spelling.encoding or "utf-8"
    try:
        saved = {
            name if title is None else _Object(title, encoding).symbol(): _Object(value, encoding)
            for title, value in saved_objects(content)
        }
    except (AssertionError, IndexError, KeyError, NotImplementedError, RecursionError, ValueError) as error:
        raise InputError(
            f"{name} is an R file that was cut short, or holds an object that cannot be read. In R, save the table "
            "alone, with saveRDS(as.data.frame(x), file)."
        ) from error
    frames = dict(_data_frames(saved, name))
    if not frames:
        raise InputError(f"{name} is an R file that holds no data frame. Save one with saveRDS(as.data.frame(x)).")
    titles = chosen_sheets(list(frames), request.spelling.sheet, name)
    found = {title: request.found_among(frames[title].texts("names")) for title in titles}
    if any(found.get(title) == max(found.values()) for title in saved):  # a list's are often copies or pieces of it
        found = {title: count for title, count in found.items() if title in saved}
    return _table(frames[only_match(found, name)], name, request)


class _Object:
    """A parsed R object, whose attributes and values are converted only when they are asked for."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        self.parsed = parsed.referenced_object or parsed
        self.encoding = encoding
        self.kind = self.parsed.info.type.name
        self.attributes: dict[str, _Object] = {}
        pair = self.parsed.attributes if self.kind in (*_VECTORS, "VEC") else None
        while pair is not None and pair.tag is not None:
            self.attributes[_Object(pair.tag, encoding).symbol()] = _Object(pair.value[0], encoding)
            pair = pair.value[1]

    def symbol(self) -> str:
        """Return the name that a symbol stands for."""
        return str(self._decoded(self.parsed.value))

    def texts(self, attribute: str) -> list[str]:
        """Return an attribute's values as text, or nothing if the object lacks it."""
        vector = self.attributes.get(attribute)
        return [] if vector is None or vector.kind not in _VECTORS else [as_text(value) for value in vector.values()]

    def elements(self) -> list[tuple[str, "_Object"]]:
        """Return the elements of a list with their names."""
        names = self.texts("names") or [str(at + 1) for at in range(len(self.parsed.value))]
        return [(name, _Object(value, self.encoding)) for name, value in zip(names, self.parsed.value, strict=True)]

    def values(self) -> pd.Series:
        """Return a vector's values, with no regard to its class."""
        values = self.parsed.value
        if self.kind == "STR":
            return pd.Series([self._decoded(cell) for cell in values], dtype="str")
        if isinstance(values, np.ma.MaskedArray):
            return pd.Series(pd.array(values.data)).mask(np.ma.getmaskarray(values))
        return pd.Series(values)

    def _decoded(self, string: Any) -> str | None:
        if string.value is None:
            return None
        marked = "utf-8" if string.info.gp & _UTF_8 else "latin-1" if string.info.gp & _LATIN_1 else None
        return string.value.decode(marked or self.encoding)


def _data_frames(saved: dict[str, _Object], file: str) -> Iterator[tuple[str, _Object]]:
    """Yield the saved data frames, and those in plain lists. The copies that fitted models keep are passed over."""
    for title, value in saved.items():
        if value.kind == "VEC" and "data.frame" in value.texts("class"):
            yield title, value
        elif value.kind == "VEC" and (title == file or not value.texts("class")):
            prefix = "" if title == file else f"{title}$"
            yield from _data_frames({prefix + name: element for name, element in value.elements()}, "")


def _table(frame: _Object, name: str, request: Request) -> Table:
    """Convert a data frame. Columns that are lists or matrices are left out, as no option could use one."""
    columns, titles, labels, unread = [], [], {}, []
    for title, vector in frame.elements():
        is_matrix = any(size != "1" for size in vector.texts("dim")[1:])
        if vector.kind not in _VECTORS or is_matrix:
            unread.append(title)
            continue
        try:
            columns.append(_column(vector))
        except UnicodeDecodeError:
            if request.uses(title):
                raise InputError(f"Column {title!r} of {name} is not UTF-8. Give encoding=, such as cp1252.") from None
            unread.append(title)
            continue
        titles.append(title)
        if (codes := vector.attributes.get("labels")) and "haven_labelled" in vector.texts("class"):
            labels[title] = dict(zip(vector.texts("labels"), codes.texts("names"), strict=False))
    table = pd.DataFrame(dict(enumerate(columns))).set_axis(titles, axis=1)
    table = table.set_axis(range(1, len(table) + 1))
    return Table(table, name, request.spelling, from_file=True, value_labels=labels, unread=unread)


def _column(vector: _Object) -> pd.Series:
    """Convert a vector by its class: a factor, dates, times, durations, long integers, or haven's labelled codes."""
    classes, values = vector.texts("class"), vector.values()
    if "factor" in classes:
        level_of, levels = pd.factorize(vector.attributes["levels"].values())  # NA may be among R's levels
        return pd.Series(pd.Categorical.from_codes(np.append(-1, level_of)[values.fillna(0).to_numpy(int)], levels))
    if "Date" in classes:
        return pd.Series(from_epoch(_SECONDS["days"] * values.astype(float), _EPOCH))
    if "POSIXct" in classes:
        # Times saved without a zone were in that of the writer's computer, which is unknown, so they come as UTC.
        zone = next(iter(vector.texts("tzone")), "") or "UTC"
        return pd.Series(from_epoch(values.astype(float), _EPOCH)).dt.tz_localize("UTC").dt.tz_convert(zone)
    if "difftime" in classes:
        return pd.Series(from_epoch(_SECONDS[vector.texts("units")[0]] * values.astype(float), None))
    if "integer64" in classes:  # bit64 keeps the bits of each integer in a double
        whole = np.asarray(vector.parsed.value, dtype=np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    if codes := vector.attributes.get("na_values"):
        values = values.mask(values.isin(codes.values()))
    if limits := vector.attributes.get("na_range"):
        values = values.mask(values.between(*limits.values()).fillna(False))
    return values
