"""The ways people spell dates.

A cell must be one day and at most one time of day, and nothing else. Lenient parsers are not safe here: they read
"10-12 Feb 2024" as a day, month 13 as the 13th, and a missing year as this one. Each distinct day and each distinct
time is parsed once, which makes a long column quick.
"""

import datetime as dt
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jointpp.data.cells import missing
from jointpp.errors import InputError

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = (
    "(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    "|nov(?:ember)?|dec(?:ember)?)"
)
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?"
_ORDINAL = "(?:st|nd|rd|th)?"
_GAP = "[-./,' ]*"
_DAY = "|".join(
    [
        r"\d{1,4}[./-] ?\d\d?[./-] ?\d{1,4}\.?",
        r"\d{8}",
        rf"\d{{1,4}}{_ORDINAL}(?: of)?{_GAP}{_MONTH}{_GAP}\d{{1,4}}",
        rf"{_MONTH}(?:[-./]\d\d?[-./]|[.,]? *\d\d?{_ORDINAL}[.,' ]+)\d{{2,4}}",
    ]
)
_ZONE = r"z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?"
_CELL = rf"^(?:{_WEEKDAY},? +)?(?P<day>{_DAY})(?:[t_ ](?P<time>\d.*))?$"
_TIME = (
    r"^(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)? *(?:(?P<half>[ap])\.?m?\.?)? *"
    rf"(?P<zone>{_ZONE})?(?: utc| \([a-z ]+\))?$"
)
_CLOCK = (
    r"^(?P<hour>\d{1,3}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"[\s\p{Z}]*(?:(?P<half>[ap])\.?m\.?)?$"
)
_REWRITES = {  # in turn, for cells that are not yet a day, a space and a time
    "[\\s\u00a0\u202f]+": " ",
    rf",? \(?{_WEEKDAY}\)?( |$)": r"\1",
    r"^(\d{8})(\d{4})": r"\1 \2",
    r"^([^ :]{7,}):(\d\d:\d\d)": r"\1 \2",  # SAS's 05JAN2024:12:00:00
    r"(?:,? at | - |, ?)(\d\d?(?:[:.h]\d| ?[ap]m))": r" \1",
    rf"^([a-z., ]+\d\d? |)(\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?(?: ?(?:{_ZONE}))?),? (.*\d\d)$": r"\1\3 \2",  # time first
}
_LOOKS_DATED = rf"(?i)^\d{{1,4}}[./-] ?\d{{1,2}}[./-] ?\d{{1,4}}(?:\D|$)|\d.*{_MONTH}.*\d\d|{_MONTH}.*\d\D+\d\d"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:T?(?:\d\d){2,3}Z?)?"
_FIRST_OLD_YEAR = 69  # two-digit years from here are 19xx, as in POSIX
_OFFSETS = (-12 * 60, 14 * 60)  # minutes; no zone lies beyond, so "09:00-17:00" is a range of times
_SPREAD_OF_DAYS = 20  # first fields that spread this far, and further than the last, are days and not years


class Dates(NamedTuple):
    """What `parse_dates` found in each cell."""

    instants: np.ndarray  # in UTC where a cell has a zone, and else as written
    bad: np.ndarray  # neither a date nor missing
    offsets: np.ndarray  # minutes east of UTC, or NaN without a zone
    timed: np.ndarray  # whether a cell has a time of day
    notes: list[str]


def look_like_dates(text: pd.Series) -> bool:
    """Tell whether most of the cells that hold something were meant as dates, valid or not."""
    seen = text[~missing(text)]
    return len(seen) > 0 and (seen.str.contains(_LOOKS_DATED).mean() > 0.5 or compact_dates(seen))


def parse_clock_times(text: pd.Series) -> np.ndarray:
    """Return the time since midnight of each cell such as 23:21:49 or 9:05 pm, and NaT for any other cell."""
    parts = _extract(text.reset_index(drop=True).str.lower(), _CLOCK)
    hour, minute = _number(parts.hour), _number(parts.minute)
    second = _number(parts.second.str.replace(",", ".")).fillna(0)
    valid = (minute < 60) & (second < 60) & ((parts.half == "") | hour.between(1, 12))
    hour = hour.where(parts.half == "", hour % 12 + 12 * (parts.half == "p"))
    return (1e6 * (3600 * hour + 60 * minute + second)).round().where(valid).to_numpy().astype("m8[us]")


def compact_dates(text: pd.Series) -> bool:
    """Tell whether these whole numbers are mostly dates like 20240331."""
    return bool(text.str.fullmatch(_COMPACT).mean() > 0.5)


def zone_name(offset: float) -> str | None:
    """Return the name that pandas knows a fixed offset by, such as UTC+01:00."""
    return None if np.isnan(offset) else str(dt.timezone(dt.timedelta(minutes=offset)))


def parse_dates(text: pd.Series, dayfirst: bool | None) -> Dates:
    """Parse stripped text as dates. With `dayfirst` None, the cells must settle the order of day and month."""
    lower = text.reset_index(drop=True).str.lower()
    parts = _extract(lower, _CELL)
    absent = missing(lower)
    if (unusual := parts.day.isna() & ~absent).any():
        plain = lower[unusual]
        for pattern, replacement in _REWRITES.items():
            plain = plain.str.replace(pattern, replacement, regex=True)
        parts.loc[unusual] = _extract(plain, _CELL)
    day_of, days = pd.factorize(parts.day.fillna(""))
    time_of, times = pd.factorize(parts.time.fillna(""))
    midnights, notes = _days(pd.Series(days, dtype="str"), dayfirst)
    since_midnight, offsets = _times(pd.Series(times, dtype="str"))
    instants = midnights[day_of] + since_midnight[time_of]
    return Dates(instants, np.isnat(instants) & ~absent.to_numpy(), offsets[time_of], (times != "")[time_of], notes)


def _extract(text: pd.Series, pattern: str) -> pd.DataFrame:
    """Do as `Series.str.extract` does, but in Arrow, which is far faster. A group that matched nothing is empty."""
    found = pc.extract_regex(pa.array(text, pa.large_string()), pattern)
    groups = {field.name: pd.array(pc.struct_field(found, field.name), dtype="str") for field in found.type}
    return pd.DataFrame(groups, index=text.index)


def _number(text: pd.Series) -> pd.Series:
    return text.where(text != "").astype(float)


def _days(text: pd.Series, dayfirst: bool | None) -> tuple[np.ndarray, list[str]]:
    """Return the midnight that begins each day, or NaT, and notes on what was assumed."""
    spaced = text.str.replace(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    fields = _extract(spaced, r"^\D*(?P<first>\d+)\D+(?:(?P<middle>\d+)\D+)?(?P<last>\d+)\.?$")
    first, middle, last = (_number(fields[name]) for name in fields)
    named = _extract(text, f"(?P<month>{'|'.join(_MONTHS)})").month.map(dict(zip(_MONTHS, range(1, 13), strict=True)))
    year_first = (fields["first"].str.len() == 4) | (named.notna() & (first > 31))
    year, month, day = last.mask(year_first, first), middle.fillna(named.astype(float)), first.mask(year_first, last)
    digits = fields["last"].mask(year_first, fields["first"]).str.len()
    notes: list[str] = []
    if (open_order := middle.notna() & ~year_first & digits.isin([2, 4])).any():
        if dayfirst is None:
            notes = _check_year_last(text[open_order], first[open_order], middle[open_order], last[open_order])
            dayfirst = _day_is_first(text[open_order], first[open_order], middle[open_order])
        if not dayfirst:
            month, day = month.mask(open_order, day), day.mask(open_order, month)
    year = year.mask(digits == 2, year + np.where(year < _FIRST_OLD_YEAR, 2000, 1900)).where(digits.isin([2, 4]))
    number = (10_000 * year + 100 * month + day).where((month <= 12) & (day <= 31), 0).fillna(0).astype(int)
    return pd.to_datetime(number.astype("str").str.zfill(8), format="%Y%m%d", errors="coerce").to_numpy("M8[us]"), notes


def _check_year_last(text: pd.Series, first: pd.Series, middle: pd.Series, last: pd.Series) -> list[str]:
    """Refuse or note dates such as 24/01/15, which may begin with their year. In a study, days vary more than years."""
    dashed = text.str.fullmatch(r"\d\d-\d\d-\d\d")
    possible = (text.str.fullmatch(r"\d\d\D\d\d?\D\d\d") & (middle <= 12) & last.between(1, 31)).all()
    if dashed.any() or (possible and (np.ptp(first) < np.ptp(last) or first.max() > 31)):
        example = text[dashed].iloc[0] if dashed.any() else text.iloc[0]
        raise InputError(f"{example!r} may begin with its year. If so, write four digits; if not, give dayfirst.")
    if possible and np.ptp(first) < _SPREAD_OF_DAYS:
        return [f"{text.iloc[0]!r} was read with its year last. If it comes first, write years with four digits."]
    return []


def _day_is_first(text: pd.Series, first: pd.Series, middle: pd.Series) -> bool:
    if (first > 12).any() == (middle > 12).any() and (first != middle).any():
        raise InputError(
            f"the column does not settle whether {text[first != middle].iloc[0]!r} is day-month or month-day. "
            "Give dayfirst=true or dayfirst=false."
        )
    return bool((first > 12).any())


def _times(text: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the time since midnight less the zone's offset, NaT if it is not a time, and that offset in minutes."""
    text = text.mask(text == "", "0").str.replace("[\u00a0\u202f]", " ", regex=True)
    for _ in ("minute", "second"):  # 9:5:0
        text = text.str.replace(r":(\d)(\D|$)", r":0\1\2", regex=True)
    parts = _extract(text, _TIME)
    hour, minute = _number(parts.hour), _number(parts.minute).fillna(0)
    second = _number(parts.second.str.replace(",", ".")).fillna(0)
    hour = hour.mask((parts.half == "p") & (hour < 12), hour + 12).mask((parts.half == "a") & (hour == 12), 0)
    zone = _extract(parts.zone, r"(?P<sign>[-+])(?P<hours>\d\d??):?(?P<minutes>\d\d)?$")
    offset = (60 * _number(zone.hours) + _number(zone.minutes).fillna(0)) * np.where(zone.sign == "-", -1, 1)
    offset = offset.fillna(0)
    valid = (hour < np.where(parts.half == "a", 12, 24)) & (minute < 60) & (second < 60) & offset.between(*_OFFSETS)
    valid &= (parts.minute != "") | zone.sign.isna()  # 10-12 is a range of hours
    microseconds = (6e7 * (60 * hour + minute - offset) + (1e9 * second).round() // 1000).where(valid)
    return microseconds.to_numpy().astype("m8[us]"), offset.where(parts.zone != "").to_numpy()
