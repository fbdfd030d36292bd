"""The file of a saved fit: safetensors, with one JSON document as metadata, a version and a checksum."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from jointpp.errors import InputError
from jointpp.writing import write_atomically


class Archive(NamedTuple):
    version: int
    document: dict[str, Any]
    tensors: dict[str, Tensor]

    def write(self, path: str | os.PathLike[str]) -> Path:
        tensors = {name: value.detach().cpu().contiguous().clone() for name, value in self.tensors.items()}
        text = json.dumps(self.document, default=lambda number: number.item())  # NumPy's own
        metadata = {
            "format": "jointpp",
            "version": str(self.version),
            "fit": text,
            "sha256": _digest(self.version, text, tensors),
        }
        return write_atomically(path, safetensors.torch.save(tensors, metadata))

    @classmethod
    def read(cls, source: Path, newest: int) -> "Archive":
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
        if metadata.get("version") not in [str(version) for version in range(1, newest + 1)]:
            raise InputError(
                f"{source.name} has format version {metadata.get('version')}, from a newer jointpp; this one reads "
                f"up to version {newest}. Upgrade jointpp."
            )
        if metadata.get("sha256") != _digest(int(metadata["version"]), metadata.get("fit", ""), tensors):
            raise InputError(f"{source.name} is damaged: its content does not match its checksum.")
        return cls(int(metadata["version"]), json.loads(metadata["fit"]), tensors)


def _digest(version: int, text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        tensor = tensors[name]
        header = f"{name} {tensor.dtype} {list(tensor.shape)}" if version > 3 else name
        digest.update(header.encode() + tensor.flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
