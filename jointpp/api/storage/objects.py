"""A model's objects as plain data, and back again. Nothing is ever imported or run on a file's word.

An object is saved as the name of its class and the arguments that build it again. The classes must be built in, or
else be passed in by the user. Each object is listed once, and others refer to it by its position in the list.
"""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from jointpp.data.covariates import Covariate
from jointpp.data.domain import Interval, Region
from jointpp.data.maps import Map
from jointpp.errors import InputError
from jointpp.model import families
from jointpp.model.basis import BSpline, Mesh, Radial, TensorBSpline
from jointpp.model.families.censoring import Limit
from jointpp.model.latent import Gaussian, StudentT
from jointpp.model.parts.intensity import Intensity
from jointpp.model.parts.part import Part
from jointpp.model.parts.response import Response
from jointpp.model.parts.support import Support
from jointpp.model.parts.terminal import Terminal
from jointpp.model.terms import columns, curves, derived, linear, link, memory, scores, smooth
from jointpp.model.terms.term import Names, Term

BUILT_IN: tuple[type, ...] = (
    *(Interval, Region, BSpline, Mesh, Radial, TensorBSpline, Gaussian, StudentT),
    *families.BUILT_IN,
    *(Intensity, Response, Terminal, Covariate, Limit, Names, Support),
    *(curves.Mean, curves.EffectCurve, scores.Components, scores.FixedShapes, linear.Linear, linear.Levels),
    *(linear.Offset, smooth.Smooth, link.Link, memory.GapCurve),
    *(
        Map,
        columns.MapColumns,
        derived.Transformed,
        derived.AllLevels,
        derived.Picked,
        derived.PerUnit,
        derived.Splines,
    ),
    *(columns.Constant, columns.BasisFunctions, columns.Coordinate, columns.CovariateColumns, columns.Product),
    *(columns.NotYetKnown, memory.Gap, memory.LastReading, memory.GapSpline),
)


class Encoder:
    """Turns values into JSON, while it gathers the `objects` and the `tensors` that they refer to."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.tensors: dict[str, Tensor] = {}
        self._seen: dict[int, tuple[Any, int]] = {}  # by id; holding each object keeps its id from being used again

    def encode(self, value: Any) -> Any:
        """Return the JSON that stands for a value."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray | Tensor):
            name = f"array{len(self.tensors)}"
            self.tensors[name] = value if isinstance(value, Tensor) else torch.from_numpy(value.copy())
            return {"array" if isinstance(value, np.ndarray) else "tensor": name}
        if isinstance(value, dict):
            return {"items": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple | nn.ModuleList) and type(value) not in BUILT_IN:
            return [self.encode(item) for item in value]
        if id(value) not in self._seen:
            description = self._described(value)
            self._seen[id(value)] = value, len(self.objects)
            self.objects.append(description)
        return {"object": self._seen[id(value)][1]}

    def _described(self, value: Any) -> dict[str, Any]:
        cls = type(value)
        if cls not in BUILT_IN and not isinstance(value, nn.Module):
            raise TypeError(cls.__name__)
        description = {"class": cls.__name__, "built_in": cls in BUILT_IN}
        if isinstance(value, Region):
            return description | {"geometry": value.to_json()}
        description["arguments"] = {name: self._argument(value, name) for name in _argument_names(cls)}
        if isinstance(value, Part):
            description["attributes"] = {name: self.encode(getattr(value, name)) for name in value.saved}
        elif isinstance(value, nn.Module) and not isinstance(value, Term):  # a term's values are saved by the model
            description["state"] = {name: self.encode(tensor) for name, tensor in value.state_dict().items()}
        return description

    def _argument(self, owner: Any, name: str) -> Any:
        try:
            value = getattr(owner, name)
            as_list = isinstance(owner, nn.Module) and isinstance(value, np.ndarray | Tensor)
            return self.encode(value.tolist() if as_list else value)
        except (AttributeError, TypeError):
            raise InputError(
                f"To be saved, {type(owner).__name__} must keep its argument {name!r} as self.{name}: numbers, text or "
                "lists."
            ) from None


class Decoder:
    """Builds the objects that an `Encoder` listed, and turns its JSON back into values."""

    def __init__(self, objects: list[dict[str, Any]], tensors: dict[str, Tensor], classes: Sequence[type]) -> None:
        self.tensors, self.objects = tensors, list[Any]()
        for description in objects:
            self.objects.append(self._built(description, classes))

    def decode(self, value: Any) -> Any:
        """Return the value that some JSON stands for."""
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "items":
            return {self.decode(key): self.decode(item) for key, item in content}
        if kind == "object":
            return self.objects[content]
        return self.tensors[content].numpy() if kind == "array" else self.tensors[content]

    def _built(self, description: dict[str, Any], classes: Sequence[type]) -> Any:
        cls = class_named(description, classes)
        if cls is Region:
            return Region.from_json(description["geometry"])
        arguments = {name: self.decode(value) for name, value in description["arguments"].items()}
        if not issubclass(cls, nn.Module):  # an immutable record
            return cls(**{name: tuple(own) if isinstance(own, list) else own for name, own in arguments.items()})
        module = cls(**arguments)
        for name, value in description.get("attributes", {}).items():
            setattr(module, name, nn.ModuleList(self.decode(value)) if name == "terms" else self.decode(value))
        if "state" in description:
            restore(module, {name: self.decode(value) for name, value in description["state"].items()})
        return module


def class_named(description: dict[str, Any], classes: Sequence[type]) -> Any:
    """Return the built-in class, or the one among the user's, that a description names."""
    known = {cls.__name__: cls for cls in (BUILT_IN if description["built_in"] else classes)}
    if (name := description["class"]) not in known:
        raise InputError(f"This fit uses a {name}, your own class. Pass it in: load(path, classes=[{name}]).")
    return known[name]


def restore(module: nn.Module, state: dict[str, Tensor]) -> nn.Module:
    """Give a module its saved tensors."""
    for name in state.keys() & dict(module.named_buffers(recurse=False)).keys():
        setattr(module, name, state[name])  # whitening a basis afresh may have kept another number of functions
    module.load_state_dict(state)
    return module


def _argument_names(cls: type) -> list[str]:
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    parameters = inspect.signature(cls).parameters.values()
    return [own.name for own in parameters if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)]
