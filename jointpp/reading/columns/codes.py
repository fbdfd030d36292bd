"""Numbers such as -9999, which stand for a missing value in a map that does not declare them."""

import numpy as np

from jointpp.errors import counted

_NINES = [999, 999.9, 9999, 9999.9, 99999, 999999]
_LIMITS_OF_TYPES = [
    255,
    65535,
    2**32 - 1,
    *(sign * 2**bits - less for bits in (15, 31) for sign, less in ((1, 1), (-1, 0), (-1, -1))),
]
_CODES = np.array([*_NINES, *np.negative(_NINES), *_LIMITS_OF_TYPES])
_HUGE = 1e19  # from here on lie netCDF's codes, and the limits of floating point


def without_missing_codes(values: np.ndarray, source: str, notes: list[str]) -> np.ndarray:
    """Return a map's values with NaN for any customary code that stands apart from the rest, and note each."""
    distinct = np.unique(values[~np.isnan(values)])
    is_code = (np.abs(distinct) >= _HUGE) | np.isin(
        distinct.clip(-_HUGE, _HUGE).astype("float32"), _CODES.astype("float32")
    )
    rest, codes = distinct[~is_code], distinct[is_code]
    if len(rest) < 2:  # a mask of 0 and 255 has no missing values
        return values
    # A code lies further from the real values than they do from each other. A negative one needs only a tenth of that,
    # since real values may reach from the sea floor to the summits.
    gaps = np.fmax(rest[0] - codes, codes - rest[-1])
    for code in codes[gaps > np.where(codes < 0, np.ptp(rest) / 10, np.ptp(rest))]:
        notes.append(
            f"{source} has {code:.10g} in {counted(int(np.sum(values == code)), 'cell')}, and its other values run "
            f"from {rest[0]:.4g} to {rest[-1]:.4g}. That is taken as a code for a missing value."
        )
        values = np.where(values == code, np.nan, values)
    return values
