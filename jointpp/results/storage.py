"""What a saved fit holds, and how it becomes a model again. docs/storage.md describes the format."""

import inspect
import json
import math
import os
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from jointpp.basis import Basis, BSpline, Mesh, Radial, TensorBSpline
from jointpp.checks.table import as_table
from jointpp.data.covariates import Covariate
from jointpp.data.labels import Labels
from jointpp.domain import Interval, Region
from jointpp.errors import InputError
from jointpp.inference.independence import IndependenceTest
from jointpp.inference.rivals import RIVALS, Analysis
from jointpp.model.censoring import Limit
from jointpp.model.discrete import Bernoulli, NegativeBinomial, Poisson
from jointpp.model.family import Normal
from jointpp.model.intensity import Intensity
from jointpp.model.joint import JointModel
from jointpp.model.latent import Gaussian, StudentT
from jointpp.model.memory import GapCurve, Memory
from jointpp.model.part import Part
from jointpp.model.recalling import RecallingIntensity
from jointpp.model.response import Response
from jointpp.model.support import Support
from jointpp.model.terminal import Terminal
from jointpp.model.unknowns import Orthonormal
from jointpp.model.varying import Varying
from jointpp.results.archive import Archive
from jointpp.results.migrations import migrated
from jointpp.results.record import Record

FORMAT_VERSION = 2
BUILT_IN = (BSpline, Mesh, Radial, TensorBSpline, Gaussian, StudentT, Normal, Bernoulli, Poisson, NegativeBinomial)
_BUFFERS = ("covariate_centre", "covariate_spread", "estimable")  # of every part


class Stored(NamedTuple):
    model: JointModel
    record: Record
    subjects: pd.DataFrame
    roots: dict[str, Tensor]
    test: IndependenceTest | None
    checks: pd.DataFrame
    rivals: dict[str, Analysis]


@torch.no_grad()
def write(path: str | os.PathLike[str], stored: Stored) -> Path:
    model, ids = stored.model, stored.subjects.index
    # The ids are a tensor of JSON text, because the file's header holds only 100 MB.
    listed = json.dumps(ids.tolist() if pd.api.types.is_numeric_dtype(ids) else ids.astype("str").tolist())
    tensors = {
        **_under("basis", model.basis.state_dict()),
        **_under("latent", model.latent.state_dict()),
        **_under("root", stored.roots),
        "cholesky": model.factor(),
        "subjects": torch.tensor(stored.subjects.to_numpy()),
        "subject_ids": torch.frombuffer(bytearray(listed.encode()), dtype=torch.uint8),
    }
    for name, analysis in stored.rivals.items():
        tensors |= _under(name, analysis._asdict())
    parts = []
    for at, part in enumerate(model.parts):
        description, own = _taken_apart(part)
        parts.append(description)
        tensors |= _under(f"part{at}", own)
    document = {
        "basis": _describe(model.basis),
        "latent": _describe(model.latent),
        "parts": parts,
        "domain": model.basis.domain.to_json(),
        "covariates": model.intensity.covariates,
        "refinement": int(model.intensity.refinement),
        "most_excess": None if math.isinf(model.intensity.most_excess) else model.intensity.most_excess,
        "independent": model.independent,
        "record": asdict(stored.record),
        "independence_test": stored.test,
        "checks": dict(zip(stored.checks.index, stored.checks.to_numpy().tolist(), strict=True)),
    }
    return Archive(FORMAT_VERSION, document, tensors).write(path)


def read(path: str | os.PathLike[str], classes: Iterable[type]) -> Stored:
    source = Path(path).expanduser()
    try:
        return _Rebuilder(migrated(Archive.read(source, FORMAT_VERSION)), list(classes)).stored()
    except (AttributeError, LookupError, RuntimeError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{source.name} is damaged, or does not suit the classes given: {error!r}") from None


def _taken_apart(part: Part) -> tuple[dict[str, Any], dict[str, Tensor]]:
    description: dict[str, Any] = {"kind": part.kind, "label": part.label, "spread": part.spread}
    tensors = {unknown.key[1]: unknown.value() for unknown in part.unknowns()}
    tensors |= {name: part.get_buffer(name) for name in _BUFFERS}
    if part.support is not None:
        arrays = {"places": part.support.places, "seen": part.support.seen}
        tensors |= _under("support", {name: torch.tensor(array) for name, array in arrays.items()})
    if part.curved:
        description["curved"], tensors["data_mean"] = part.curved, part.data_mean
    if part.varying is not None:
        description["varying"] = _describe(part.varying)["arguments"]
    if isinstance(part, Response):
        description |= {"family": _describe(part.family), "limits": part.limits}
        tensors |= _under("family", part.family.state_dict())
    elif isinstance(part, Terminal):
        description |= {"cause": part.cause, "links": part.linked}
    elif isinstance(part, RecallingIntensity):
        memory = part.memory
        curve = memory.curve and _describe(memory.curve)["arguments"]
        description["memory"] = [curve, memory.readings, memory.known, memory.most_events]
        tensors |= _under("gaps", {} if memory.curve is None else memory.curve.spline.state_dict())
    return description, tensors


class _Rebuilder:
    def __init__(self, archive: Archive, classes: list[type]) -> None:
        self.document, self.tensors, self.classes = archive.document, archive.tensors, classes

    @torch.no_grad()
    def stored(self) -> Stored:
        model, facts, test = self._model(), self.document["record"], self.document["independence_test"]
        fields: Any = {name: tuple(x) if isinstance(x, list) else x for name, x in facts["labels"].items()}
        labels = Labels(**fields)
        ids = pd.Index(json.loads(self.tensors["subject_ids"].numpy().tobytes()), name=labels.subject)
        subjects = pd.DataFrame(self.tensors["subjects"].numpy(), ids, [*model.score_names, "weight"])
        record = Record(**facts | {"labels": labels})
        checks = as_table(self.document["checks"])
        rivals = {name: Analysis(**own) for name in RIVALS if (own := self._within(name))}
        return Stored(model, record, subjects, self._within("root"), test and IndependenceTest(*test), checks, rivals)

    def _model(self) -> JointModel:
        document, shape = self.document, self.document["domain"]
        domain = Interval(*shape) if isinstance(shape, list) else Region.from_json(shape)
        basis = self._module(document["basis"], "basis", domain)
        coding = [Covariate(name, levels and tuple(levels)) for name, levels in document["covariates"]]
        parts: dict[str, dict[Any, Any]] = {"intensity": {}, "response": {}, "terminal": {}}
        for at, description in enumerate(document["parts"]):
            parts[description["kind"]][description["label"]] = self._part(description, f"part{at}", basis, coding)
        latent, responses = self._module(document["latent"], "latent"), parts["response"]
        model = JointModel(parts["intensity"][None], responses.get(None, responses), latent, document["independent"])
        model.terminal.extend(parts["terminal"].values())
        model.cholesky.copy_(self.tensors["cholesky"])
        model.intensity.refinement.fill_(document["refinement"])
        if document["most_excess"] is not None:
            model.intensity.most_excess = document["most_excess"]
        return model

    def _part(self, description: dict[str, Any], prefix: str, basis: Basis, coding: list[Covariate]) -> Part:
        own, part = self._within(prefix), self._blank_part(description, prefix, basis, coding)
        part.label, part.spread = description["label"], description["spread"]
        if "curved" in description:
            part.add_effect_curves(description["curved"], own["data_mean"])
        if "varying" in description:
            part.vary(Varying(**description["varying"]))
        if isinstance(part, Response):
            part.limits = [Limit(*limit) for limit in description.get("limits", [])]
        for unknown in part.unknowns():
            put = unknown.frame.move_to if isinstance(unknown, Orthonormal) else unknown.parameter.copy_
            put(own[unknown.key[1]])
        for name in _BUFFERS:
            part.get_buffer(name).copy_(own[name])
        if support := self._within(f"{prefix}.support"):
            part.support = Support(support["places"].numpy(), support["seen"].numpy(), basis.domain)
        return part

    def _blank_part(self, description: dict[str, Any], prefix: str, basis: Basis, coding: list[Covariate]) -> Part:
        components = self.tensors[f"{prefix}.components"].shape[1]
        if description["kind"] == Response.kind:
            return Response(basis, components, coding, self._module(description["family"], f"{prefix}.family"))
        if description["kind"] == Terminal.kind:
            return Terminal(basis, coding, description["cause"], description["links"])
        if "memory" not in description:
            return Intensity(basis, components, coding)
        arguments, *rest = description["memory"]
        if curve := arguments and GapCurve(**arguments):
            self._restore(curve.spline, f"{prefix}.gaps")
        return RecallingIntensity(basis, components, coding, Memory(curve, *rest))

    def _module(self, description: dict[str, Any], prefix: str, *arguments: Any) -> Any:
        known = {cls.__name__: cls for cls in (BUILT_IN if description["built_in"] else self.classes)}
        if (name := description["class"]) not in known:
            role = prefix.rpartition(".")[2]
            raise InputError(
                f"This fit's {role} is a {name}, your own class. Pass it in: load(path, classes=[{name}])."
            )
        return self._restore(known[name](*arguments, **description["arguments"]), prefix)

    def _restore(self, module: nn.Module, prefix: str) -> nn.Module:
        state = self._within(prefix)
        for key, value in state.items():
            if key in dict(module.named_buffers(recurse=False)):  # whitening may keep another number of functions
                setattr(module, key, value)
        module.load_state_dict(state)
        return module

    def _within(self, prefix: str) -> dict[str, Tensor]:
        start = prefix + "."
        return {name.removeprefix(start): value for name, value in self.tensors.items() if name.startswith(start)}


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": value for name, value in tensors.items()}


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
