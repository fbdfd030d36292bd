"""Tell which values of a status column are terminal events, and say so where the coding is in doubt."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jointpp.data import cells
from jointpp.errors import InputError, some
from jointpp.reading.columns.categories import labelled, read_categories
from jointpp.reading.columns.matching import as_numbers, describe_absent, matches
from jointpp.reading.columns.times import look_like_serial_days
from jointpp.reading.options import Options, choices
from jointpp.reading.table import Table

_NO_EVENT = ("0", "false", "no")
_MOST_CODES = 12  # a status has no more values than this, unless the table is large
_FEW_BLANKS = 0.1  # up to this share, blanks among words are gaps in the record, and not the way to write "no event"
_UNKNOWN_CODES = (9, 88, 98, 99, 888, 998, 999, 9999)
# Values that were probably meant as censoring.
_SOUNDS_CENSORED = (
    r"(?i)alive|living|surviv|censor|complet|ongoing|end of|none|no[ _-]?event|free|absent|negative|unknown|^active"
)
# The words in a column's name, as `_words` gives them.
_NAMES_CENSORING = r"\b(\w{0,3}cens|\w*cens(or|ur|r)\w*|\w*cnsr\w*|alive|living|surviv(ed|or|es))\b"
_NAMES_TIME = r"\b(\w*times?|days?|weeks?|months?|years?|yrs?|age|date|dthdy|dthdt|tte)\b"
_NAMES_CODE = r"cause|code|reason|icd|concept|type"


class Status:
    """A column that says why follow-up ended, by its distinct cells."""

    def __init__(self, table: Table, name: str, options: Options) -> None:
        self.table = table
        self.name = name
        self.options = options
        self.codes, self.text = table.distinct(name)
        self.words = labelled(table, name, self.text)
        self.is_blank = np.asarray(cells.missing(self.text))
        self.numbers = as_numbers(table, self.text)
        self.is_yes_or_no = bool(self.text[~self.is_blank].str.casefold().isin(cells.FLAGS).all())

    def holds_times(self, needs_blanks: bool) -> bool:
        """Tell whether the cells are numbers that cannot be codes, with blanks or no row for the survivors."""
        numbers = self.numbers[~self.is_blank]
        is_explained = self.options.causes is not None or self.options.censored is not None
        if is_explained or self.table.labels_of(self.name) or self._named(_NAMES_CODE) or not np.all(numbers > 0):
            return False
        cannot_be_codes = len(numbers) > _MOST_CODES or (numbers % 1).any() or look_like_serial_days(numbers)
        return bool((self.is_blank.any() or not needs_blanks) and cannot_be_codes)

    def causes(self) -> pd.Categorical:
        """Return each row's cause, or NaN for no event."""
        levels = self._levels()
        is_censored = self._listed(self._censored_values(), "censored") >= 0
        if self.options.causes is not None:
            return self._stated_causes(levels, is_censored)
        if self._is_cdisc() and not is_censored[self.numbers == 0].any():
            self.table.notes.append(
                f"{self.name!r} is read as CDISC codes it: 0 is the terminal event, and 1 or more is censored. To "
                "confirm that and name the event, give causes={0: 'death'}. If 1 is the event, give causes=[1]."
            )
            levels[(self.numbers != 0)[self.codes]] = np.nan
            return levels.remove_unused_categories()
        levels[(is_censored | self._means_no())[self.codes]] = np.nan
        levels = levels.remove_unused_categories()
        if len(levels.categories) > max(len(levels) // 5, _MOST_CODES):
            raise InputError(
                f"terminal={self.name!r} has {len(levels.categories):,} values. It must hold causes; or dates or times "
                "of death, with a blank for the others. To choose among many causes, give causes=."
            )
        return levels

    def doubt(self, causes: pd.Series, is_final: np.ndarray) -> str | None:
        """Return a note if the subjects' `causes`, which came from the rows marked final, may not be what was meant."""
        if self.options.causes is not None or (self._is_cdisc() and "0" in causes.cat.categories):
            return None
        counts = causes.value_counts(sort=False)
        counts = counts[counts > 0]
        found = pd.Index(counts.index.astype("str"))
        is_present = np.isin(np.arange(len(self.text)), self.codes[is_final]) & ~self.is_blank
        says_none = self._means_no() | (self._listed(self._censored_values(), None) >= 0)
        numbers = np.unique(self.numbers[is_present & ~says_none])
        is_code = np.asarray(found.str.fullmatch(r"[-\d.,]+|\w|yes"), dtype=bool)
        are_codes = len(found) > 0 and is_code.all()
        shown = some(map(repr, found))
        if len(sound_censored := found[found.str.contains(_SOUNDS_CENSORED)]):
            return (
                f"{some(map(repr, sound_censored))} in {self.name!r} counts as a terminal event. If not, list it in "
                "censored=, or list the real events in causes=."
            )
        if self.options.censored is None and self._named("concept id") and (self.numbers == 0).any():
            return (
                f"0 in {self.name!r} is read as no terminal event, but in OMOP it is one whose cause matched no "
                "concept. If so, list it in causes= with the other codes, or give terminal= the dates of death."
            )
        if self.options.censored is not None:
            if not len(found) and self._means_no().any() and self._named(_NAMES_CENSORING):
                return f"0 in {self.name!r} means no event too, so nobody has one. If 0 is the event, give causes=[0]."
        elif is_code.any() and self._named(_NAMES_CENSORING):
            return (
                f"{self.name!r} is named as if it marked those without a terminal event, but {shown} in it counts as "
                f"the event. If it is the other way round, give causes=[0]; if not, confirm it with causes=[1]."
            )
        if are_codes and self._may_be_times(numbers):
            return (
                f"The numbers {shown} in {self.name!r} are read as causes, each a different terminal event. If they "
                "are times, put them in end=, and give terminal= a column of 1 and 0. If not, list them in causes=."
            )
        blanks = len(causes) - counts.sum()
        none_stated = self.options.censored is None and not says_none.any()
        if none_stated and len(found) > 1 and blanks < (counts.max() if are_codes else _FEW_BLANKS * len(causes)):
            who = "Every subject without a blank" if blanks else "Every subject"
            hint = " R's survival package writes 1 for censored and 2 for dead." if found.tolist() == ["1", "2"] else ""
            return (
                f"{who} has a terminal event in {self.name!r}, one of {shown}.{hint} List the values that are events "
                f"in causes=, such as causes=[{found[-1] if found[-1].isdigit() else repr(found[-1])}], or those that "
                "are not in censored=."
            )
        if len(causes) > 1 and not blanks:
            return f"Every subject has a terminal event in {self.name!r}. If a value means none, give censored=."
        unknown = [x for x in numbers if x < 0 or (x in _UNKNOWN_CODES and x - 1 not in numbers)]
        if are_codes and unknown:
            return (
                f"{unknown[0]:g} in {self.name!r} counts as a terminal event, but looks like a code for missing. "
                "If it is, list it in censored=, or list the real events in causes=."
            )
        return None

    def _levels(self) -> pd.Categorical:
        """Return each row's value as a category. The many ways to write yes, or a whole number, are one."""
        levels = read_categories(self.table, self.name)
        plain = cells.half_width(levels.categories).map(cells.whole_number)
        if len(plain) and plain.str.fullmatch(r"-?\d+").all():  # so that 1.0 and 1 are one cause with one name
            cause_of, names = pd.factorize(plain)
            levels = pd.Categorical.from_codes(np.append(cause_of, -1)[levels.codes], names)
        if not self.is_yes_or_no:
            return levels
        yes = [level for level in levels.categories if not level.isdigit() and cells.FLAGS.get(level.casefold())]
        return pd.Categorical(pd.Series(levels).astype("str").replace(dict.fromkeys(yes, "yes")))

    def _stated_causes(self, levels: pd.Categorical, is_censored: np.ndarray) -> pd.Categorical:
        """Return each row's cause as `causes` gives it. Values that share a name are one cause."""
        given = self.options.causes
        values = list(given) if isinstance(given, Mapping) else choices(given)
        found = self._listed(values, "causes")
        if (both := is_censored & (found >= 0)).any():
            raise InputError(f"{self.words[both][0]!r} of {self.name!r} is in both causes and censored. List it once.")
        if self.options.censored is not None and (rest := (found < 0) & ~is_censored & ~self.is_blank).any():
            self.table.notes.append(
                f"{some(map(repr, self.words[rest]))} in {self.name!r} is in neither causes nor censored, and counts "
                "as no event."
            )
        self._note_stray_words(found >= 0, (found < 0) & ~is_censored & ~self.is_blank)
        found = found[self.codes]
        if isinstance(given, Mapping):
            names = [cells.as_text(name) for name in given.values()]
        else:  # as the column spells them
            names = [min(levels[found == at].dropna(), default=cells.as_text(v)) for at, v in enumerate(values)]
        cause_of, distinct = pd.factorize(pd.Index(names, dtype="str"))
        return pd.Categorical.from_codes(np.append(cause_of, -1)[found], distinct)

    def _note_stray_words(self, is_cause: np.ndarray, is_other: np.ndarray) -> None:
        """Point out words among numeric codes, which count as no event but may be a cause that was mistyped."""
        is_number = np.isfinite(self.numbers)
        is_doubtful = is_other & ~is_number
        if is_doubtful.any() and is_number[is_cause].any() and not self.is_yes_or_no:
            what = "that may be mistyped, read as no event"
            advice = "Correct them, or list them in causes= or censored=."
            self.table.notes.append(self.table.describe(self.name, is_doubtful[self.codes], what, advice))

    def _censored_values(self) -> list[Any]:
        return [value for value in choices(self.options.censored) if not pd.isna(value)]

    def _listed(self, values: list[Any], option: str | None) -> np.ndarray:
        """Return for each distinct cell the position of the value that it matches in any case, or -1.

        Values that match no cell are noted under the name of their `option`.
        """
        found, absent = np.full(len(self.text), -1), []
        for at, value in enumerate(values):
            word = cells.as_text(value).casefold()
            is_match = matches(self.table, self.name, self.text, [value]) >= 0
            is_match |= (self.text.str.casefold() == word) | (self.words.str.casefold() == word)
            if self.is_yes_or_no and word in cells.FLAGS:
                is_match |= self.text.str.casefold().map(cells.FLAGS) == cells.FLAGS[word]
            found[is_match] = at
            if not is_match.any() and not (option == "censored" and word in (*_NO_EVENT, "")):
                absent.append(value)
        if absent and option:
            self.table.notes.append(describe_absent(self.table, self.name, self.text, absent, option))
        return found

    def _means_no(self) -> np.ndarray:
        """Mark the distinct cells that mean no event unless `causes` says otherwise."""
        words = [word for word, flag in cells.FLAGS.items() if not flag] if self.is_yes_or_no else _NO_EVENT
        return (self.numbers == 0) | self.text.str.casefold().isin(words) | self.words.str.casefold().isin(words)

    def _is_cdisc(self) -> bool:
        """Tell whether this is ADaM's CNSR: whole numbers from 0 under that name, with no labels to say otherwise."""
        numbers = self.numbers[~self.is_blank]
        are_counts = bool(np.all((numbers >= 0) & (numbers % 1 == 0)))
        return cells.fold(self.name) == "cnsr" and are_counts and not self.table.labels_of(self.name)

    def _may_be_times(self, numbers: np.ndarray) -> bool:
        """Tell whether the numbers read as causes are unlike codes, which count up from 1."""
        if self._named(_NAMES_CODE) or not np.all(numbers > 0):
            return False
        plain = numbers[~np.isin(numbers, _UNKNOWN_CODES)]
        if self._named(_NAMES_TIME) and not self._means_no().any():
            return bool(numbers.max() > 1)
        is_unlike_codes = len(plain) > 0 and (plain.max() > len(plain) + 1 or (plain % 1).any())
        return bool(is_unlike_codes and not (self._named("status|state|outcome") and self._means_no().any()))

    def _named(self, pattern: str) -> bool:
        return re.search(pattern, _words(self.name)) is not None


def names_censoring(name: str) -> bool:
    """Tell whether a column's name says that it is about those who had no terminal event."""
    return re.search(_NAMES_CENSORING, _words(name)) is not None


def _words(name: str) -> str:
    """Split a name such as isCensored or OS_CNSR into words in lower case."""
    return re.sub(r"[\W_\d]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold()
