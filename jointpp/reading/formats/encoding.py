"""Convert text in any encoding to UTF-8."""

import codecs
import re
from contextlib import suppress

from jointpp.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def as_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """Return a file's text in UTF-8, and a note if its encoding was a guess."""
    known = next((codec for mark, codec in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), encoding)
    if not known and re.search(rb"\0{4}|(\0{3}[^\0]){2}", content[:200]):
        raise InputError(
            f"{name} is a binary file in a format that is not known. Save its table as CSV or Parquet; or, if it is "
            "text, give its encoding=, such as utf-32-le."
        )
    if not known and content[:200].count(0) > len(content[:200]) / 5:
        known = "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
    if not known and content.isascii():
        return content.rstrip(b"\x1a"), []
    with suppress(UnicodeError, LookupError):
        return content.decode(str(known or "utf-8")).rstrip("\x1a").encode(), []
    # Western text has its accents one or two at a time. Longer runs are another script in its own code page.
    if not known and not re.search(rb"[\x80-\xff]{4}|([\x81-\x9f][\x40-\xfc]){3}", content):
        with suppress(UnicodeError):
            return content.decode("cp1252").rstrip("\x1a").encode(), [guessed_encoding(name)]
    raise InputError(f"{name} is not text in {known or 'UTF-8 or Windows-1252'}. Give its encoding=, such as cp1251.")


def guessed_encoding(name: str) -> str:
    """Return the note for a file that was read as Windows-1252 because it is not UTF-8."""
    return f"{name} is not UTF-8 and was read as Windows-1252. If its text looks wrong, give encoding=."
