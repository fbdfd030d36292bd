import copy
import io
import warnings
from dataclasses import replace

from matplotlib.figure import Figure

from jointpp.present.report.fonts import fonts_for


def warnings_from_drawing(fit, name):
    renamed = copy.copy(fit)
    renamed.labels = replace(fit.labels, response=name)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        with fonts_for(renamed):
            figure = Figure()
            figure.text(0, 0, name)
            figure.savefig(io.BytesIO(), format="png")
    return [str(warning.message) for warning in seen]


def test_another_font_supplies_what_the_usual_one_lacks(fit):
    assert warnings_from_drawing(fit, "\N{CIRCLED LATIN CAPITAL LETTER A}") == []  # in STIX, which matplotlib ships


def test_what_no_font_has_is_said_once(fit):
    (message,) = warnings_from_drawing(fit, "\N{TANGUT COMPONENT-001}\N{TANGUT COMPONENT-002}")
    assert "No font" in message
