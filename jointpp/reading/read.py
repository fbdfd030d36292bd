"""The entry point for files."""

from typing import Any

from jointpp.data.events import Events
from jointpp.reading.assemble import assemble
from jointpp.reading.files import Source


def read_events(path: Source, **options: Any) -> Events:
    """Read a CSV, TSV, xlsx or Parquet file with a row per event.

    Args:
        subject, point, response: column names. Two `point` columns make the data spatial.
        domain: (low, high), planar bounds, a shapely geometry or a GeoJSON path. By default the data's range or
            convex hull, with a warning.
        subjects: a table or file with a row per subject, those without events included.
        start, end: columns with each subject's window, in `subjects` or constant within a subject in the events.
        covariates: more such columns. Those of text, and those listed in `categorical`, are categories.
        scheduled: a true/false column, or "first": visits that count as responses but not as random points.
        transform: "log" or "log1p", applied to the response.
        time_unit: for dates: "seconds", "minutes", "hours", "days", "weeks" or "years".
        origin: the date that is time 0, or "start" for each subject's own. By default the earliest date.
        decimal, dayfirst, encoding, sheet: only for a file that is ambiguous; the error then asks for one.
    """
    return Events(**assemble(path, **options))
