"""The file of a saved fit: safetensors, with one JSON document as metadata. docs/storage.md describes it."""

import hashlib
import inspect
import json
import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import safetensors.torch
import torch
from torch import Tensor, nn

from jointpp.basis import BSpline, Radial, TensorBSpline
from jointpp.data.covariates import Covariate
from jointpp.data.labels import Labels
from jointpp.domain import Interval, Region
from jointpp.errors import InputError
from jointpp.inference.independence import IndependenceTest
from jointpp.model.family import Normal
from jointpp.model.joint import JointModel
from jointpp.model.latent import Gaussian, StudentT
from jointpp.model.parts import Intensity, Response
from jointpp.results.record import Record, Smoothing
from jointpp.results.writing import write_atomically

FORMAT_VERSION = 1
BUILT_IN = (BSpline, Radial, TensorBSpline, Gaussian, StudentT, Normal)
_SIDES = ("intensity", "response")


class Stored(NamedTuple):
    model: JointModel
    record: Record
    subjects: pd.DataFrame
    roots: dict[str, Tensor]
    test: IndependenceTest | None


@torch.no_grad()
def write(path: str | os.PathLike[str], stored: Stored) -> Path:
    model, ids = stored.model, stored.subjects.index
    modules = {"basis": model.basis, "latent": model.latent, "family": model.response.family}
    tensors = {f"{role}.{name}": value for role, m in modules.items() for name, value in m.state_dict().items()}
    for side, part in zip(_SIDES, model.parts, strict=True):
        tensors |= {f"{side}.mean": part.mean, f"{side}.components": part.frame(), f"{side}.effects": part.effects}
    tensors |= {f"root.{method}": root for method, root in stored.roots.items()}
    tensors |= {"cholesky": model.factor(), "covariate_centre": model.intensity.covariate_centre}
    tensors["subjects"] = torch.tensor(stored.subjects.to_numpy())
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    document = {
        **{role: _describe(module) for role, module in modules.items()},
        "domain": model.basis.domain.to_json(),
        "covariates": model.intensity.covariates,
        "refinement": int(model.intensity.refinement),
        "independent": model.independent,
        "record": asdict(stored.record),
        "subject_ids": ids.tolist() if pd.api.types.is_numeric_dtype(ids) else ids.astype("str").tolist(),
        "independence_test": stored.test,
    }
    text = json.dumps(document)
    metadata = {"format": "jointpp", "version": str(FORMAT_VERSION), "fit": text, "sha256": _digest(text, tensors)}
    return write_atomically(path, safetensors.torch.save(tensors, metadata))


def read(path: str | os.PathLike[str], classes: Iterable[type]) -> Stored:
    source = Path(path).expanduser()
    if not source.is_file():
        raise InputError(f"There is no saved fit at {str(source)!r}.")
    try:
        with safetensors.safe_open(source, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except (OSError, safetensors.SafetensorError) as error:
        raise InputError(f"{source.name} is not a saved jointpp fit, or it is truncated: {error}") from None
    if metadata.get("format") != "jointpp":
        raise InputError(f"{source.name} is a safetensors file, but not a saved jointpp fit.")
    if metadata.get("version") != str(FORMAT_VERSION):
        raise InputError(
            f"{source.name} has format version {metadata.get('version')}, from a newer jointpp; this one reads "
            f"version {FORMAT_VERSION}. Upgrade jointpp."
        )
    if metadata.get("sha256") != _digest(metadata.get("fit", ""), tensors):
        raise InputError(f"{source.name} is damaged: its content does not match its checksum.")
    try:
        return _rebuild(json.loads(metadata["fit"]), tensors, list(classes))
    except (AttributeError, LookupError, RuntimeError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{source.name} is damaged, or does not suit the classes given: {error!r}") from None


@torch.no_grad()
def _rebuild(document: dict[str, Any], tensors: dict[str, Tensor], classes: list[type]) -> Stored:
    def under(prefix: str) -> dict[str, Tensor]:
        return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}

    def build(role: str, *arguments: Any) -> Any:
        description = document[role]
        known = {cls.__name__: cls for cls in (BUILT_IN if description["built_in"] else classes)}
        if (name := description["class"]) not in known:
            raise InputError(
                f"This fit's {role} is a {name}, your own class. Pass it in: load(path, classes=[{name}])."
            )
        module = known[name](*arguments, **description["arguments"])
        for key, value in under(f"{role}.").items():
            if key in dict(module.named_buffers(recurse=False)):  # whitening may keep another number of functions
                setattr(module, key, value)
        module.load_state_dict(under(f"{role}."))
        return module

    shape = document["domain"]
    basis = build("basis", Interval(*shape) if isinstance(shape, list) else Region.from_geojson(shape))
    coding = [Covariate(name, levels and tuple(levels)) for name, levels in document["covariates"]]
    p1, p2 = (tensors[f"{side}.components"].shape[1] for side in _SIDES)
    intensity, response = Intensity(basis, p1, coding), Response(basis, p2, coding, build("family"))
    model = JointModel(intensity, response, build("latent"), document["independent"])
    for side, part in zip(_SIDES, model.parts, strict=True):
        part.mean.copy_(tensors[f"{side}.mean"])
        part.effects.copy_(tensors[f"{side}.effects"])
        part.covariate_centre.copy_(tensors["covariate_centre"])
        part.frame.move_to(tensors[f"{side}.components"])
    model.cholesky.copy_(tensors["cholesky"])
    intensity.refinement.fill_(document["refinement"])

    facts, test = document["record"], document["independence_test"]
    labels = Labels(**facts["labels"] | {"point": tuple(facts["labels"]["point"])})
    record = Record(**facts | {"labels": labels, "smoothing": Smoothing(*facts["smoothing"])})
    ids = pd.Index(document["subject_ids"], name=labels.subject)
    subjects = pd.DataFrame(tensors["subjects"].numpy(), ids, [*model.score_names, "weight"])
    return Stored(model, record, subjects, under("root."), test and IndependenceTest(*test))


def _describe(module: nn.Module) -> dict[str, Any]:
    """A module's class and constructor arguments, which it keeps as attributes of the same names."""
    cls, arguments = type(module), {}
    for name, parameter in inspect.signature(cls).parameters.items():
        if name == "domain" or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        try:
            value = getattr(module, name)
            arguments[name] = value.tolist() if isinstance(value, np.ndarray | np.generic | Tensor) else value
            json.dumps(arguments[name])
        except (AttributeError, TypeError):
            raise InputError(
                f"To be saved, {cls.__name__} must keep its argument {name!r} as self.{name}: numbers, text or lists."
            ) from None
    return {"class": cls.__name__, "built_in": cls in BUILT_IN, "arguments": arguments}


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()
