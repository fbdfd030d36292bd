"""Events that were read with `subject=None`, and so are all of one survey."""

from dataclasses import replace

from jointpp.data.cells import fold
from jointpp.data.labels import free_name
from jointpp.reading.options import SURVEY, Options
from jointpp.reading.table import Table


def with_one_subject(table: Table, options: Options) -> tuple[Table, Options]:
    """Give the table of one survey a column of ids, which has the same id in every row."""
    if not options.one_survey:
        return table, options
    name = free_name(SURVEY, set(map(fold, table.titles)))
    return replace(table, frame=table.frame.assign(**{name: 1})), replace(options, subject=name)
