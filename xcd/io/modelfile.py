"""Model files: a zip of one JSON document and plain arrays, so that loading runs no code."""

import dataclasses
import json
import math
import os
import types
import typing
import zipfile
import zlib
from typing import Any

import numpy as np

from xcd import limits
from xcd.errors import InputError
from xcd.io.atomic import PathLike, replacing

FORMAT = 1
_DOCUMENT = "model.json"
_DOCUMENT_BYTES = 2**24
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError),
    *(KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, SyntaxError),
)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if dataclasses.is_dataclass(value):
        return {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: _encode(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def write_model(path: PathLike, document: dict[str, Any], overwrite: bool) -> None:
    """Store a dictionary of plain values, dataclasses and arrays."""
    arrays: list[np.ndarray] = []
    text = json.dumps({"format": FORMAT, **_encode(document, arrays)}, indent=1)
    with replacing(path, overwrite) as target, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_DOCUMENT, text)
        for index, array in enumerate(arrays):
            with archive.open(f"arrays/{index}.npy", "w") as file:
                np.lib.format.write_array(file, np.asarray(array, order="C"), (1, 0), allow_pickle=False)


class ModelFile:
    """An open model file. Inside ``with``, whatever goes wrong is reported as damage."""

    def __init__(self, path: PathLike) -> None:
        self.path = os.path.expanduser(os.fspath(path))
        if not os.path.isfile(self.path):
            raise InputError(f"No such model file: {self.path}")
        if os.path.getsize(self.path) > limits.MODEL_BYTES:
            raise InputError(self._too_large())
        try:
            self.archive = zipfile.ZipFile(self.path)
        except _DAMAGE as error:
            raise InputError(self._damaged(error)) from None
        self.budget = limits.MODEL_BYTES

    def _too_large(self) -> str:
        return f"{self.path} is too large for an xcd model: the limit is {limits.MODEL_BYTES // 2**20} MB unpacked."

    def _damaged(self, error: BaseException) -> str:
        return f"{self.path} is damaged or not an xcd model ({error!s:.120}): fit or copy it again."

    def __enter__(self) -> "ModelFile":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self.archive.close()
        if isinstance(error, _DAMAGE) and not (isinstance(error, InputError) and self.path in str(error)):
            raise InputError(self._damaged(error)) from None

    def document(self) -> dict[str, Any]:
        sizes = {entry.filename: entry.file_size for entry in self.archive.infolist()}
        if sum(sizes.values()) > limits.MODEL_BYTES or sizes[_DOCUMENT] > _DOCUMENT_BYTES:
            raise InputError(self._too_large())
        with self.archive.open(_DOCUMENT) as file:
            document = json.loads(file.read(_DOCUMENT_BYTES))
        if document["format"] > FORMAT:
            raise InputError(
                f"{self.path} has model format {document['format']}, from a newer xcd; this one reads up to "
                f"{FORMAT}: upgrade xarray-cd."
            )
        return dict(document)

    def _array(self, index: int) -> np.ndarray:
        entry = self.archive.getinfo(f"arrays/{int(index)}.npy")
        self.budget -= entry.file_size  # an array may be named many times
        if self.budget < 0:
            raise InputError(self._too_large())
        with self.archive.open(entry) as file:
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            size = math.prod(shape) * dtype.itemsize
            if dtype.kind not in "biuf" or size != entry.file_size - file.tell():
                raise ValueError("an array is not what its header says")
            return np.frombuffer(bytearray(file.read(size)), dtype).reshape(shape)

    def decode(self, value: Any, kind: Any) -> Any:
        """Rebuild a value of the type that the code expects; the file never names a type."""
        origin, parameters = typing.get_origin(kind), typing.get_args(kind)
        if origin in (types.UnionType, typing.Union):
            if value is None and type(None) in parameters:
                return None
            plain = [option for option in parameters if option in (str, bool) and isinstance(value, option)]
            return self.decode(value, (plain or parameters)[0])
        if kind is np.ndarray:
            return self._array(value["array"])
        if dataclasses.is_dataclass(kind):
            hints, rules = typing.get_type_hints(kind), {own.name: own.metadata for own in dataclasses.fields(kind)}
            value = {name: own["unstated"] for name, own in rules.items() if "unstated" in own} | value
            return kind(**{name: self.decode(item, hints[name]) for name, item in value.items()})  # type: ignore[operator]
        if origin is tuple:
            return tuple(self.decode(item, parameters[0]) for item in value)
        if origin is dict:
            return {key: self.decode(item, parameters[1]) for key, item in value.items()}
        if not isinstance(value, (int, float) if kind is float else kind):
            raise TypeError(f"expected {kind.__name__}, found {value!r:.40}")
        return value
