"""A fit's objects as plain data, and back again. Nothing is ever imported or run on a file's word.

An object is saved as the tag of its class and the arguments that build it again. The classes must be built in, or
else be passed in by the user. Each object is listed once, and others refer to it by its position in the list.
"""

import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from jointpp.api.storage.tags import CLASSES, TAGS
from jointpp.data.domain import Region
from jointpp.errors import InputError
from jointpp.model.joint import JointModel
from jointpp.model.parts.part import Part
from jointpp.model.terms.term import Term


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
        if isinstance(value, list | tuple | nn.ModuleList) and type(value) not in TAGS:
            items = [self.encode(item) for item in value]
            return {"tuple": items} if isinstance(value, tuple) else items
        if id(value) not in self._seen:
            description = self._described(value)
            self._seen[id(value)] = value, len(self.objects)
            self.objects.append(description)
        return {"object": self._seen[id(value)][1]}

    def model(self, model: JointModel) -> dict[str, Any]:
        """Return the JSON of a model and its values, which `Decoder.model` reads."""
        names = ("intensity", "latent", "independent", "outcomes", "terminals")
        content = {name: getattr(model, name) for name in names} | {"response": model.by_response(model.responses)}
        return {"model": self.encode(content), "values": self.encode(list(model.values().values()))}

    def _described(self, value: Any) -> dict[str, Any]:
        cls = type(value)
        if cls not in TAGS and not isinstance(value, nn.Module):
            raise TypeError(cls.__name__)
        description = {"class": TAGS.get(cls, cls.__name__), "built_in": cls in TAGS}
        if isinstance(value, Region):
            return description | {"geometry": value.to_json()}
        description["arguments"] = {name: self._argument(value, name) for name in argument_names(cls)}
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
        if kind == "tuple":
            return tuple(map(self.decode, content))
        if kind == "object":
            return self.objects[content]
        return self.tensors[content].numpy() if kind == "array" else self.tensors[content]

    def _built(self, description: dict[str, Any], classes: Sequence[type]) -> Any:
        cls = class_named(description, classes)
        if cls is Region:
            return Region.from_json(description["geometry"])
        arguments = {name: self.decode(value) for name, value in description["arguments"].items()}
        attributes = {name: self.decode(value) for name, value in description.get("attributes", {}).items()}
        built = self.construct(cls, arguments, attributes)
        if "state" in description:
            restore(built, {name: self.decode(value) for name, value in description["state"].items()})
        return built

    def construct(self, cls: Any, arguments: dict[str, Any], attributes: dict[str, Any]) -> Any:
        """Return an object of this class. A decoder of an earlier format adapts the arguments first."""
        built = cls(**arguments)
        for name, value in attributes.items():
            setattr(built, name, nn.ModuleList(value) if name == "terms" else value)
        return built

    def model(self, document: dict[str, Any]) -> JointModel:
        """Return the model of a saved fit, at its estimates."""
        model = JointModel(**self.decode(document["model"]))
        for parameter, value in zip(model.declared().values(), self.decode(document["values"]), strict=True):
            parameter.assign(value)
        return model


def class_named(description: dict[str, Any], classes: Sequence[type]) -> Any:
    """Return the built-in class, or the one among the user's, that a description names."""
    known = CLASSES if description["built_in"] else {cls.__name__: cls for cls in classes}
    if (name := description["class"]) not in known:
        raise InputError(f"This fit uses a {name}, your own class. Pass it in: load(path, classes=[{name}]).")
    return known[name]


def restore(module: nn.Module, state: dict[str, Tensor]) -> nn.Module:
    """Give a module its saved tensors."""
    for name in state.keys() & dict(module.named_buffers(recurse=False)).keys():
        setattr(module, name, state[name])  # whitening a basis afresh may have kept another number of functions
    module.load_state_dict(state)
    return module


def argument_names(cls: type) -> list[str]:
    """Return the arguments that an object of this class is saved with."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    parameters = inspect.signature(cls).parameters.values()
    return [one.name for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
