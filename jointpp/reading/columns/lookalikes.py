"""Find ids and categories that differ only in ways that are hard to see."""

from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jointpp.errors import some


def as_seen(text: pd.Index) -> pd.Index:
    """Give text that prints alike one spelling: one Unicode form, single plain spaces, no invisible marks."""
    plain = pc.replace_substring_regex(pc.utf8_normalize(pa.array(text), "NFD"), r"\p{Cf}", "")
    return pd.Index(pd.array(pc.replace_substring_regex(plain, r"[\s\p{Z}]+", " "), dtype="str")).str.strip()


def likeness(text: pd.Index) -> pd.Index:
    """Give one key to texts that differ only in case, spacing or Unicode form, or by a last "." or ".0"."""
    array = pa.array(text)
    if not pc.all(pc.ascii_is_printable(array)).as_py():
        array = pc.replace_substring_regex(pc.utf8_normalize(array, "NFKD"), r"[\s\p{Z}\p{Cf}]", "")
    return pd.Index(pd.array(pc.utf8_lower(pc.replace_substring_regex(array, r" |\.0*$", "")), dtype="str"))


def name_groups(text: pd.Index, keys: pd.Index) -> str:
    """List the texts that share a key, written so that their difference shows, or return '' if there are none."""
    shared = keys.duplicated(keep=False)
    if not shared.any():
        return ""
    groups = pd.Series(text[shared]).groupby(keys[shared].to_numpy())
    shown = "; ".join(some(map(ascii, sorted(group)), 4) for _, group in islice(groups, 3))
    return f"{shown}; and {groups.ngroups - 3:,} more groups" if groups.ngroups > 3 else shown


def resembling(strangers: pd.Index, known: pd.Index) -> str:
    """Pair unknown texts with the known ones that they look like, leading zeros aside, or return '' if none do."""
    keys = [likeness(text).str.replace(r"^0+", "", regex=True) for text in (strangers, known)]
    first = ~keys[1].duplicated()
    found = keys[1][first].get_indexer(keys[0])
    pairs = zip(strangers[found >= 0], known[first][found[found >= 0]], strict=True)
    named = some((f"{one!a} looks like {other!a}" for one, other in pairs), 3)
    return f" {named}." if named else ""
