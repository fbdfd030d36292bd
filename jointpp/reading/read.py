"""The entry point for files."""

from typing import Any

from jointpp.data.events import Events
from jointpp.reading.assemble import assemble
from jointpp.reading.files import Source


def read_events(path: Source, **options: Any) -> Events:
    """Read delimited text, a workbook, Parquet, or a Stata, SAS, SPSS or R file, with a row per event or result.

    Args:
        subject, point, response: column names. Two `point` columns, or one of geometries, make the data spatial.
            `response` may be a list. Yes and no are 1 and 0, and a cell such as "<0.5" is censored at that limit.
        variable: for a long table, the column that says which response a row holds; `response` has the values.
        where: keep the rows whose columns have these values, such as {"test": ["hdl", "sbp"], "EVID": 0}.
        domain: (low, high), planar bounds, a shapely geometry, a GeoDataFrame, or the path of a GeoJSON file, a
            shapefile or a GeoPackage. By default the data's range or convex hull, with a warning.
        crs: the reference system of places, such as "EPSG:4326", and of shapes that state none.
        outside: "drop" leaves out events outside the domain or their window. By default they are refused.
        subjects: a table or file with a row per subject, those without events included.
        subjects_id: its column of ids, if that is not called as `subject` is.
        start, end: columns with each subject's window, in `subjects` or constant within a subject in the events.
        window: in the plane, such a column of geometries or WKT.
        terminal: another such column, which says why each window ended, or holds dates of death. False, 0, no, blank
            and the values in `censored` mean no event, and each other value is a cause.
        covariates: more such columns. Those of text, and those listed in `categorical`, are categories.
        varying: covariates that change from visit to visit, as columns of the events. A blank keeps the last value.
        scheduled: a true/false column, or "first": visits that count as responses but not as random points.
        transform: "log" or "log1p", for every response, or a dict by response.
        time_unit: for dates and durations: "seconds", "minutes", "hours", "days", "weeks", "months" or "years".
        origin: the date that is time 0, or "start" for each subject's own. By default the earliest date.
        decimal, dayfirst, encoding, sheet: only for a file that is ambiguous; the error then asks for one.
    """
    return Events(**assemble(path, **options))
