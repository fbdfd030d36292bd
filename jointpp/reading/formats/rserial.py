"""Parse R's serialised objects. No R code is run.

rdata does the parsing. A saved workspace also holds fitted models and functions, with parts that rdata does not know,
and the only way to the tables behind them is through them. The parser here steps over those parts.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RObject
from rdata.parser import RObjectType as Type
from rdata.parser._ascii import ParserASCII
from rdata.parser._xdr import ParserXDR

_TYPE_BITS = 0xFF  # of the number that begins each object
# Each type that rdata lacks is read as one that is stored alike: a raw vector as a string, a persistent name and a
# package as a namespace, and the base namespace and an unbound value as NULL.
_STORED_LIKE = {24: Type.CHAR, 247: Type.NAMESPACE, 248: Type.NAMESPACE, 250: Type.NILVALUE, 252: Type.NILVALUE}
_WITH_ATTRIBUTES = (Type.ATTRLANG.value, Type.ATTRLIST.value)
_CALLS = (Type.LANG.value, Type.LIST.value, *_WITH_ATTRIBUTES)


class _Lenient:
    """The additions to rdata's parser for either of R's two formats."""

    _next: int | None = None  # a number that was looked at, and is to be read again

    def parse_int(self) -> int:
        number, self._next = self._next, None
        return super().parse_int() if number is None else number  # type: ignore[misc]

    def parse_R_object(self, references: Any = None, *_: Any, **__: Any) -> RObject:
        flags = self.parse_int()
        if (kind := flags & _TYPE_BITS) in _STORED_LIKE:
            flags += _STORED_LIKE[kind].value - kind
        self._next = flags
        return super().parse_R_object(references)  # type: ignore[misc]

    def _parse_bytecode(self, references: Any, *_: Any) -> None:
        self.parse_int()  # the number of calls that occur more than once
        self._skip_code(references)

    def _skip_code(self, references: Any) -> None:
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            if (kind := self.parse_int()) == Type.BCODE.value:
                self._skip_code(references)
            else:
                self._skip_constant(kind, references)

    def _skip_constant(self, kind: int, references: Any) -> None:
        while kind == Type.BCREPDEF.value or kind in _CALLS:
            if kind == Type.BCREPDEF.value:
                self.parse_int()  # the number by which later calls refer to this one
                kind = self.parse_int()
            if kind in _WITH_ATTRIBUTES:
                self.parse_R_object(references)
            self.parse_R_object(references)  # the argument's name
            self._skip_constant(self.parse_int(), references)
            kind = self.parse_int()
        if kind == Type.BCREPREF.value:
            self.parse_int()
        else:
            self.parse_R_object(references)


class _BinaryParser(_Lenient, ParserXDR):  # type: ignore[misc]
    pass


class _TextParser(_Lenient, ParserASCII):  # type: ignore[misc]
    pass


def _integer_sequence(state: RObject) -> tuple[Any, np.ndarray]:
    """Expand a sequence such as 6:1 from its length, start and step. rdata's own cuts a falling one short."""
    length, start, step = map(int, state.value)
    info, _ = DEFAULT_ALTREP_MAP[b"compact_intseq"](replace(state, value=[1, start, 1]))
    return info, (start + step * np.arange(length)).astype(np.int32)


def _numbers_as_text(state: RObject) -> tuple[Any, list[RObject]]:
    """Expand the result of as.character. rdata's own writes NA as a word, and round integers with an exponent."""
    numbers = state.value[0].value
    info, strings = DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for string, number, is_masked in zip(strings, np.ma.getdata(numbers), np.ma.getmaskarray(numbers), strict=True):
        if is_masked or np.isnan(number):
            string.value = None
        elif numbers.dtype.kind == "i":
            string.value = str(number).encode()
    return info, strings


def saved_objects(content: bytes) -> Iterator[tuple[RObject | None, RObject]]:
    """Yield each object of an RData file with its name, or the one object of an rds file with None."""
    is_workspace = content.startswith(b"RD")
    start = content.index(b"\n") + 1 if is_workspace else 0
    body = memoryview(content)[content.index(b"\n", start) + 1 :]
    wrappers = {**DEFAULT_ALTREP_MAP, b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"]}
    wrappers |= {b"compact_intseq": _integer_sequence, b"deferred_string": _numbers_as_text}
    kind = _BinaryParser if content.startswith(b"X", start) else _TextParser
    parser = kind(body, expand_altrep=True, altrep_constructor_dict=wrappers)
    parser.parse_extra_info(parser.parse_versions())
    references: list[RObject] = []
    if not is_workspace:
        yield None, parser.parse_R_object(references)
    while is_workspace and parser.parse_int() & _TYPE_BITS == Type.LIST.value:
        yield parser.parse_R_object(references), parser.parse_R_object(references)
