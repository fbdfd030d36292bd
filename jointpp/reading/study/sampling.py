"""Read how the subjects were sampled: the cluster that each belongs to, and the weight that each carries."""

import numpy as np
import pandas as pd

from jointpp.errors import InputError, some
from jointpp.reading.columns.categories import read_categories
from jointpp.reading.columns.numbers import read_numbers
from jointpp.reading.study.subjects import Subjects


def read_clusters(people: Subjects, name: str | None) -> pd.Series | None:
    """Return each subject's cluster as a category, if a column is named."""
    if name is None:
        return None
    table, owner = people.holder(name)
    values = pd.Series(read_categories(table, name))
    clusters = values.array[people.one_each(name, values, owner)]
    return pd.Series(clusters.remove_unused_categories(), people.ids, name=name)


def read_sampling_weights(people: Subjects, name: str | None) -> pd.Series | None:
    """Return each subject's weight as it was given, if a column is named."""
    if name is None:
        return None
    table, owner = people.holder(name)
    values = pd.Series(read_numbers(table, name, "A sampling weight is a number. Correct them.", finite=False))
    weights = values.to_numpy()[people.one_each(name, values, owner)]
    for fault, is_faulty in (("infinite", np.isinf(weights)), ("negative", weights < 0)):
        if is_faulty.any():
            raise InputError(
                f"The sampling weight {name!r} is {fault} for subjects {some(people.ids[is_faulty])}: "
                f"{some(f'{weight:g}' for weight in weights[is_faulty])}. Give each a finite weight of zero or more."
            )
    if not weights.any():
        raise InputError(f"The sampling weight {name!r} is zero for every subject. Give some a positive weight.")
    return pd.Series(weights, people.ids, name=name)
