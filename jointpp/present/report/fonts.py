"""Fonts for names in scripts that matplotlib's own font lacks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from matplotlib import font_manager, rc_context
from matplotlib.ft2font import FT2Font

from jointpp.errors import some
from jointpp.questions.results import Results

_USUAL = "DejaVu Sans"
_UPRIGHT_WEIGHT = 400


@contextmanager
def fonts_for(fit: Results) -> Iterator[None]:
    """Draw with installed fonts that have the characters of the fit's names. Say once which none of them has."""
    labels = fit.labels
    names: list[object] = [
        labels.subject,
        *labels.point,
        *labels.responses,
    ]
    names += [] if fit.solution.subjects is None else fit.scores().index.astype("str").tolist()
    names += [] if fit.events is None else fit.events.coding
    families, lacking = _covering({character for character in set("".join(map(str, names))) if character.isprintable()})
    if lacking:
        warnings.warn(
            f"No font that matplotlib knows has {some(sorted(lacking))}, so the report's figures show boxes for them. "
            "Install one that has, such as Noto Sans, and clear matplotlib's font cache.",
            stacklevel=5,
        )
    with rc_context({"font.family": families}), warnings.catch_warnings():
        if lacking:
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def _covering(characters: set[str]) -> tuple[list[str], set[str]]:
    """Font families in the order to try them, and the characters that are still lacking."""
    families, lacking = [_USUAL], _absent(characters, font_manager.findfont(_USUAL))
    upright = (font for font in font_manager.fontManager.ttflist if font.style == "normal")
    for font in sorted(upright, key=lambda font: (font.weight != _UPRIGHT_WEIGHT, "Sans" not in font.name, font.name)):
        if not lacking:
            break
        # The Last Resort font has a box for everything.
        if "Last Resort" not in font.name and (rest := _absent(lacking, font.fname)) != lacking:
            families, lacking = [*families, font.name], rest
    return families, lacking


def _absent(characters: set[str], path: str) -> set[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # removed since matplotlib listed it, or of a kind it cannot draw
        return characters
    return {character for character in characters if not font.get_char_index(ord(character))}
