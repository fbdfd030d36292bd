"""The subjects' ids and scores as tensors, since a file's header holds only 100 MB."""

import json

import numpy as np
import pandas as pd
import torch
from torch import Tensor


def subject_tensors(subjects: pd.DataFrame) -> dict[str, Tensor]:
    """Return the table of scores and weights, and its ids as JSON text."""
    ids = subjects.index
    if isinstance(ids, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
        listed = {"dtype": str(ids.dtype), "ids": ids.asi8.tolist()}
    elif ids.inferred_type == "date":
        listed = {"dtype": "date", "ids": ids.astype("str").tolist()}
    else:
        listed = {"dtype": None, "ids": (ids if pd.api.types.is_numeric_dtype(ids) else ids.astype("str")).tolist()}
    text = torch.frombuffer(bytearray(json.dumps(listed).encode()), dtype=torch.uint8)
    return {"subjects": torch.tensor(subjects.to_numpy()), "subject_ids": text}


def subjects_from(tensors: dict[str, Tensor], name: str, score_names: list[str]) -> pd.DataFrame | None:
    """Return the table that `subject_tensors` saved, if a file has one. Formats 1 and 2 list the ids alone."""
    if "subjects" not in tensors:
        return None
    listed = json.loads(tensors["subject_ids"].numpy().tobytes())
    dtype, ids = (None, listed) if isinstance(listed, list) else (listed["dtype"], listed["ids"])
    if dtype == "date":
        ids = pd.to_datetime(ids).date
    elif dtype is not None and dtype.startswith("period"):
        ids = pd.PeriodIndex.from_ordinals(ids, freq=pd.PeriodDtype(dtype).freq)
    elif dtype is not None:
        ids = (pd.TimedeltaIndex if dtype.startswith("timedelta") else pd.DatetimeIndex)(np.array(ids), dtype=dtype)
    return pd.DataFrame(tensors["subjects"].numpy(), pd.Index(ids, name=name), [*score_names, "weight"])
