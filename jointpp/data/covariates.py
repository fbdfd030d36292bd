"""How subject-level covariates become columns of numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jointpp.data.cells import FLAGS, as_text
from jointpp.errors import InputError, some
from jointpp.limits import check_memory

MOST_EFFECTS = 2000  # time grows with their cube, and more than this are ids or measurements taken for categories


class Covariate(NamedTuple):
    """A numeric covariate, or a categorical one with its levels. The first level is the reference."""

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def columns(self) -> list[str]:
        """The names of this covariate's columns in the design matrix."""
        return [self.name] if self.levels is None else [f"{self.name}[{level}]" for level in self.levels[1:]]


class Grouping(Covariate):
    """A category whose levels have random effects. A level that is not among them is new, and not a mistake."""


def coding_of(table: pd.DataFrame) -> tuple[Covariate, ...]:
    """Describe each column of a table as a covariate."""
    return tuple(
        Covariate(name, tuple(column.cat.categories) if isinstance(column.dtype, pd.CategoricalDtype) else None)
        for name, column in table.items()
    )


def column_names(coding: Sequence[Covariate]) -> list[str]:
    """Return the names of the design matrix's columns."""
    return [column for covariate in coding for column in covariate.columns]


def encode(table: pd.DataFrame, coding: Sequence[Covariate], rows: str = "subjects") -> np.ndarray:
    """Return the design matrix, (subjects, columns), with an indicator for every level but the reference."""
    width = len(column_names(coding))
    check_memory(f"{width:,} covariate effects for {len(table):,} subjects", 3.0 * width * len(table), "Use fewer.")
    blocks = [np.empty((len(table), 0))]
    for covariate in coding:
        name, levels = covariate
        if name not in table:
            raise InputError(f"The model has the covariate {name!r}, but these events do not. Add it to covariates.")
        column = table[name]
        if levels is None:
            if isinstance(column.dtype, pd.CategoricalDtype):
                raise InputError(f"Covariate {name!r} is numeric in the model, but holds labels in these events.")
            blocks.append(column.to_numpy(dtype=float)[:, None])
            continue
        # Without the other levels beside them, "yes" and "no" were read as 1 and 0.
        flags = {str(int(FLAGS[level.casefold()])): level for level in levels if level.casefold() in FLAGS}
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        labels = pd.Series(pd.Index([as_text(value) for value in distinct], dtype="str")[codes], column.index)
        labels = labels.where(labels.isin(levels) | (column.dtype != float), labels.replace(flags))
        codes = pd.Index(levels).get_indexer(labels)
        if (codes < 0).any() and not isinstance(covariate, Grouping):
            raise InputError(
                f"Covariate {name!r} has categories the model has not seen: {some(labels[codes < 0].unique())}, for "
                f"{rows} {some(table.index[codes < 0].unique())}. It knows {some(levels, 20)}."
            )
        blocks.append((codes[:, None] == np.arange(1, len(levels))) - 1.0 * (codes[:, None] < 0))  # new is all -1
    return np.hstack(blocks)


def decode(design: np.ndarray, coding: Sequence[Covariate]) -> pd.DataFrame:
    """Return the table that `encode` would turn into this design matrix. Rows of NaN are missing."""
    blocks = np.split(design, np.cumsum([len(covariate.columns) for covariate in coding]), axis=1)
    table = {}
    for (name, levels), block in zip(coding, blocks, strict=False):
        if levels is None:
            table[name] = block[:, 0]
        else:
            codes = np.nan_to_num(block @ np.arange(1, len(levels)), nan=-1).clip(min=-1).astype(int)
            table[name] = pd.Categorical.from_codes(codes, levels)
    return pd.DataFrame(table)


def check_estimable(table: pd.DataFrame) -> None:
    """Refuse covariates whose effects the data cannot tell from the mean or from each other."""
    if constant := [name for name, column in table.items() if column.nunique() < 2]:
        raise InputError(f"Covariate {some(map(repr, constant))} is the same for every subject. Leave it out.")
    coding = coding_of(table)
    names = np.array(column_names(coding))
    if len(names) >= len(table):
        raise InputError(f"Covariates {some(table)} have {len(names):,} effects, too many for {len(table):,} subjects.")
    if len(names) > MOST_EFFECTS:
        largest = max(coding, key=lambda covariate: len(covariate.columns))
        raise InputError(
            f"The covariates have {len(names):,} effects, {len(largest.columns):,} of them from {largest.name!r}; the "
            f"limit is {MOST_EFFECTS:,}. Group its categories, or leave it out."
        )
    design = encode(table, coding)
    design = (design - design.mean(axis=0)) / design.std(axis=0)
    spread, directions = np.linalg.eigh(design.T @ design / len(design))
    if len(names) and spread[0] < 1e-10:
        involved = names[np.abs(directions[:, 0]) > 1e-4].tolist()
        raise InputError(f"Covariates {some(map(repr, involved), 10)} are collinear. Leave one of them out.")
