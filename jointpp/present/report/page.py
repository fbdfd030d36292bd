"""One self-contained page: the answer, then the warnings, the data, the fit and the methods behind it."""

import base64
import os
import warnings
from collections.abc import Collection
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib import style

from jointpp.inference.doubts import Result
from jointpp.model.parts.part import Part
from jointpp.present.report import cautions, methods, studied
from jointpp.present.report.fonts import fonts_for
from jointpp.present.report.opening import opening
from jointpp.present.report.pictures import Panel, as_png, stamped
from jointpp.present.report.question import Asked
from jointpp.present.report.sections import sections
from jointpp.questions.results import Results
from jointpp.questions.warning import quietly
from jointpp.writing import write_atomically

_ON_THE_PAGE = "The model fixes this contrast|The average leaves out|The maps have no value"  # so they need no warning


@quietly()
def write_report(fit: Results, path: str | os.PathLike[str], **question: Any) -> Path:
    """Write the report of a fit as one HTML file. The `question` is the other arguments of `Fit.report`."""
    source = (resources.files("jointpp.present.report") / "page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined).from_string(
        source
    )
    asked = Asked.of_fit(fit, **question)
    with style.context("default"), fonts_for(fit), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _ON_THE_PAGE)
        first = opening(fit, asked, any(value is not None and value is not False for value in question.values()))
        ranked = cautions.ranked(fit, first.rests_on, asked.parts)

        def marks(results: Collection[Result], parts: Collection[Part] = ()) -> list[int]:
            """Return the numbers of the warnings that touch these results."""
            return [at + 1 for at, caution in enumerate(ranked) if caution.touches(results, parts)]

        def embedded(panel: Panel) -> str:
            draw = partial(stamped, panel.draw) if marks(panel.rests_on, panel.parts) else panel.draw
            return base64.b64encode(as_png(draw, panel.wide)).decode()

        touching = marks(first.rests_on, asked.parts)
        page = template.render(
            studied=studied.in_one_line(fit),
            first=first,
            verdict=cautions.verdict(fit, ranked, touching),
            touching=touching,
            has_passed={one.passed for one in fit.solution.verdicts.values()} == {True},
            cautions=ranked,
            sections=sections(fit, asked, first),
            methods=methods.methods(fit, first),
            code=methods.code(fit, first.call),
            marks=marks,
            embedded=embedded,
        )
    return write_atomically(path, page.lstrip().encode())
