"""The entry point for files."""

from typing import Any

from jointpp.data.events import Events
from jointpp.data.keywords import REQUIRED, suggests_options
from jointpp.progress import step
from jointpp.reading.assemble import assemble
from jointpp.reading.formats.files import TableSource


@suggests_options
@step("reading")
def read_events(
    path: TableSource,
    *,
    subject: Any = REQUIRED,
    point: Any = REQUIRED,
    response: Any = REQUIRED,
    variable: Any = None,
    trials: Any = None,
    where: Any = None,
    domain: Any = None,
    outside: Any = "refuse",
    subjects: Any = None,
    subjects_id: Any = None,
    subjects_where: Any = None,
    start: Any = None,
    end: Any = None,
    window: Any = None,
    crs: Any = None,
    terminal: Any = None,
    causes: Any = None,
    censored: Any = None,
    last_seen: Any = None,
    covariates: Any = None,
    incomplete: Any = "refuse",
    varying: Any = None,
    maps: Any = None,
    categorical: Any = None,
    scheduled: Any = None,
    cluster: Any = None,
    sampling_weights: Any = None,
    transform: Any = None,
    untransformable: Any = "refuse",
    time_unit: Any = None,
    origin: Any = None,
    words: Any = None,
    decimal: Any = None,
    dayfirst: Any = None,
    encoding: Any = None,
    sheet: Any = None,
) -> Events:
    """Read a file that has a row for each event, or for each result.

    Parameters
    ----------
    path : str or path
        Delimited text, a workbook, Parquet, Feather, a Stata, SAS, SPSS or R file, or a map layer, compressed or not.
        The format is told from the content.
    subject : str or None
        The column of ids, or None if all the rows are one survey.
    point : str or list of str
        The column of times. Two columns of coordinates, or one of geometries, make the data spatial.
    response : str, list of str or None
        The column or columns of measurements, or None if nothing was measured. Yes and no, or any other two words,
        are 1 and 0. A cell such as "<0.5" is censored at that limit.
    variable : str, optional
        For a long table, the column that says which response a row holds. `response` then names the values.
    trials : str or dict, optional
        For the `Binomial` family, the column with the number of trials behind each response, or one for each such
        response by name.
    where : dict, optional
        Keep the rows whose columns have these values, such as ``{"test": ["hdl", "sbp"], "EVID": 0}``.
    domain : optional
        Where the subjects were watched: (low, high), planar bounds, a shapely geometry, a GeoDataFrame, or a map
        file. By default it is the data's range or convex hull, with a warning.
    outside : {"refuse", "drop"}
        What to do with events outside the domain or their subject's window.
    subjects : table, path, or list of them, optional
        A table with a row for each subject, those without events included, or with start-stop rows, between
        which a subject is not at risk. Of several tables, the first lists the subjects, and later ones may lack rows.
    subjects_id : str or list of str, optional
        The column of ids in the subjects tables, or in each of them, if it is not called as `subject` is.
    subjects_where : dict, optional
        Keep the rows of the subjects tables that have these values, such as ``{"PARAMCD": "OS"}``.
    start, end : str, optional
        The columns with each subject's window. Like every column that describes subjects, they may be in `subjects`,
        or in the events if they are constant within a subject. With ``start="first"``, each subject is at risk from its
        first event, which counts as planned. `end` may also be one date, on which the records close for all.
    window : str, optional
        In the plane, the column with each subject's own area, as geometries or WKT.
    crs : optional
        The reference system of places, such as "EPSG:4326", and of shapes that state none.
    terminal : str, optional
        The column that says why each window ended, or that holds dates of death. Without `causes`, every value is a
        cause except false, 0, no, a blank, and those in `censored`.
    causes : list or dict, optional
        The values of `terminal` that are events, such as ``[2]``, or with their names, such as ``{0: "death"}``.
        Every other value means no event.
    censored : list, optional
        Further values of `terminal` that mean no event.
    last_seen : str, optional
        For a terminal event that is only found at a visit, the column that says when the subject was last free of it.
        The event came after that time and no later than `end`. The column of `point` stands for the last visit before
        `end`.
    covariates : list of str, optional
        Columns with one value for each subject. Those that hold text are categories.
    incomplete : {"refuse", "drop"}
        What to do with subjects who lack a covariate, and in the plane with responses that lack a varying one.
    varying : list of str, optional
        Columns that change from one event, or one start-stop row, to the next. In time, a blank keeps the last value.
        In the plane, each event that has a response needs its own.
    maps : table, path or dict, optional
        Covariates of the point: a table with the point's columns and a row for the centre of each cell, or GeoTIFF
        files by name, such as ``{"depth": "depth.tif"}``. In time the table is a calendar, and each row holds until the
        next. Where the events have a column of the same name, the responses use that measured value.
    categorical : list of str, optional
        Covariates or maps that are categories although they hold numbers.
    scheduled : str, optional
        Which visits were planned: a true/false column, "first", or "all". They give responses, but are not random
        points.
    cluster : str, optional
        A column that is constant within a subject, such as its school. Its groups are the independent units.
    sampling_weights : str, optional
        The column with each subject's weight, as in a survey. Only relative weights matter.
    transform : {"log", "log1p"} or dict, optional
        The scale on which every response is modelled, or one for each response by name.
    untransformable : {"refuse", "missing"}
        What to do with responses for which the transform is undefined, such as zeros under "log".
    time_unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, optional
        The unit of time, which dates and durations need.
    origin : date or str, optional
        Time 0: a date, "start" for each subject's own start, or a column such as the date of birth. By default it is
        the start of a domain of dates, or else the earliest date.
    words : dict, optional
        The nouns for messages and plots, such as ``{"subject": "customer", "event": "purchase"}``.
    decimal : {".", ","}, optional
        The decimal mark. This option and the next three are needed only when an error asks for them.
    dayfirst : bool, optional
        Whether 03/04/2024 is in April.
    encoding : str, optional
        The encoding of text that is in neither Unicode nor Windows-1252.
    sheet : str, optional
        The sheet, archived file, data frame or layer that holds the events, if several could.

    Returns
    -------
    Events
        The checked data. Whatever had to be assumed or left out draws a warning, and is kept in its `notes`.

    Raises
    ------
    InputError
        If an option or a cell cannot be used. The message names it and says what to do.

    Examples
    --------
    >>> from pathlib import Path
    >>> import jointpp as jp
    >>> _ = Path("visits.csv").write_text("id,day,crp\\n1,0,4.1\\n1,52,9.0\\n2,30,2.5\\n")
    >>> jp.read_events("visits.csv", subject="id", point="day", response="crp", domain=(0, 365))
    Events(2 subjects, 3 events, on [0, 365])
    """
    return Events(**assemble(path, locals()))
