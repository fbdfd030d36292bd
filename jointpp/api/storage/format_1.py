"""Saved fits of format 1, which are first turned into format 2."""

import json
from collections.abc import Sequence

import torch
from torch import Tensor

from jointpp.api.storage.archive import Archive
from jointpp.api.storage.format_2 import from_format_2
from jointpp.questions.solution import Solution

_SIDES = ("intensity", "response")


def from_format_1(archive: Archive, classes: Sequence[type]) -> Solution:
    """Return the solution that a file of format 1 holds."""
    return from_format_2(_as_format_2(archive), classes)


def _as_format_2(archive: Archive) -> Archive:
    """Format 1 had exactly two parts. It did not record where they had data, so they count as covering the domain."""
    document, old = dict(archive.document), archive.tensors
    record, centre = dict(document["record"]), old["covariate_centre"]
    tensors = {name: value for name, value in old.items() if name.startswith(("basis.", "latent."))}
    tensors |= {f"part1.{name}": value for name, value in old.items() if name.startswith("family.")}
    tensors |= {"cholesky": old["cholesky"], "subjects": old["subjects"]}
    tensors["subject_ids"] = torch.frombuffer(
        bytearray(json.dumps(document.pop("subject_ids")).encode()), dtype=torch.uint8
    )
    for at, side in enumerate(_SIDES):
        fields = {field: old[f"{side}.{field}"] for field in ("mean", "effects", "components")}
        fields |= {
            "covariate_centre": centre,
            "covariate_spread": torch.ones_like(centre),
            "estimable": centre == centre,
        }
        tensors |= {f"part{at}.{field}": value for field, value in fields.items()}
    tensors |= {name: _root_by_part(root, old) for name, root in old.items() if name.startswith("root.")}

    spreads = record.pop("spreads")
    document["parts"] = [
        {"kind": "intensity", "label": None, "spread": spreads[0]},
        {"kind": "response", "label": None, "spread": spreads[1], "family": document.pop("family")},
    ]
    record["smoothing"] = dict(zip(("mu", "phi", "nu", "psi"), record["smoothing"], strict=True))
    record |= {"drifts": [0.0, 0.0], "watched": document["domain"] if record.pop("has_windows") else None}
    return Archive(2, document | {"record": record | {"late_entry": False}, "checks": {}, "most_excess": None}, tensors)


def _root_by_part(root: Tensor, old: dict[str, Tensor]) -> Tensor:
    """Reorder a root whose columns were the means (2, q), effects (2, c), components (2, q, p), L and the rest."""
    (q, p1), c, p = old["intensity.components"].shape, len(old["covariate_centre"]), len(old["cholesky"])
    means, effects, frames, rest = root.tensor_split([2 * q, 2 * (q + c), 2 * (q + c + q * p)], dim=1)
    frames, columns = frames.reshape(len(root), 2, q, p), []
    for side, scores in enumerate((slice(0, p1), slice(p1, p))):
        columns += [means[:, side * q : (side + 1) * q], effects[:, side * c : (side + 1) * c]]
        columns.append(frames[:, side, :, scores].flatten(1))
    return torch.cat([*columns, rest], dim=1)
