"""Leave out the subjects who lack a covariate, for `incomplete="drop"`."""

import numpy as np

from jointpp.data.cells import as_texts
from jointpp.errors import InputError, counted, some
from jointpp.reading.options import Options
from jointpp.reading.study.selection import Selection, without_subjects
from jointpp.reading.study.subjects import Subjects


def complete_subjects(people: Subjects, selection: Selection, options: Options) -> Selection:
    """Return the selection less the subjects who lack a covariate, and note how many lack each."""
    notes = people.events.notes
    noted = len(notes)
    lacks = {name: people.lacks(name) for name in options.covariate_names}
    del notes[noted:]  # the columns are read again, for the subjects who stay
    is_incomplete = np.any([np.zeros(len(people.ids), dtype=bool), *lacks.values()], axis=0)
    if not is_incomplete.any():
        return selection
    by_column = some((f"{name!r} for {lacking.sum():,}" for name, lacking in lacks.items() if lacking.any()), 20)
    if is_incomplete.all():
        raise InputError(f"Every subject lacks a covariate. Missing are {by_column}. Leave out the emptiest column.")
    notes.append(
        f"Left out {is_incomplete.sum():,} of {counted(len(people.ids), 'subject')} for lack of a covariate, with "
        f"their {counted(int(is_incomplete[people.owner].sum()), 'row')} of {people.events.name}. Missing are "
        f"{by_column}."
    )
    return without_subjects(people.whole, selection, as_texts(people.ids[is_incomplete]), options)
