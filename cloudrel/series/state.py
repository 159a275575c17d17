"""What a model is once stored: arrays and JSON, never a pickle."""

from __future__ import annotations

import json
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import safetensors.numpy

from cloudrel.errors import CloudrelError, CorruptModel

FORMAT_VERSION = 2
_META, _COMPRESSED = "__json__", "__compressed__"


@dataclass(frozen=True, eq=False)
class State:
    meta: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def to_bytes(self) -> bytes:
        """One safetensors file. Equal states give equal bytes."""
        arrays = {name: np.asarray(array, order="C") for name, array in self.arrays.items()}
        header = {"format_version": FORMAT_VERSION, "checksum": _checksum(arrays), "meta": self.meta}
        text = json.dumps(header, sort_keys=True)
        return safetensors.numpy.save(arrays | {_META: np.frombuffer(text.encode(), np.uint8)})

    @classmethod
    def from_bytes(cls, data: bytes) -> State:
        try:
            arrays = safetensors.numpy.load(data)
            header = json.loads(arrays.pop(_META).tobytes())
        except (safetensors.SafetensorError, KeyError, ValueError) as error:
            raise CorruptModel(error) from error
        if header["format_version"] > FORMAT_VERSION:
            raise CloudrelError(f"the stored model has format {header['format_version']}; upgrade cloudrel to read it")
        if header["checksum"] != _checksum(arrays):
            raise CorruptModel("its checksum does not match")
        return cls(header["meta"], arrays)

    def compressed(self) -> State:
        """Each array with the first bytes of all its numbers together, then the second ones, and so on, deflated."""
        arrays, layouts = {}, {}
        for name, array in self.arrays.items():
            planes = np.ascontiguousarray(array).reshape(-1).view(np.uint8).reshape(-1, array.itemsize).T
            arrays[name] = np.frombuffer(zlib.compress(planes.tobytes(), 1), np.uint8)
            layouts[name] = array.dtype.str, array.shape
        return State(self.meta | {_COMPRESSED: layouts}, arrays)

    def expanded(self) -> State:
        """The reverse of `compressed`. Any other state stays as it is."""
        meta, arrays = dict(self.meta), dict(self.arrays)
        for name, (kind, shape) in meta.pop(_COMPRESSED, {}).items():
            planes = np.frombuffer(zlib.decompress(arrays[name].data), np.uint8).reshape(np.dtype(kind).itemsize, -1)
            arrays[name] = np.stack(list(planes), axis=1).view(kind).reshape(shape)
        return State(meta, arrays)

    def part(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays that were stored with `prefixed(prefix, ...)`."""
        head = f"{prefix}."
        return {name.removeprefix(head): array for name, array in self.arrays.items() if name.startswith(head)}


def prefixed(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _checksum(arrays: dict[str, np.ndarray]) -> int:
    return zlib.crc32(b"".join(arrays[name].tobytes() for name in sorted(arrays)))
