"""Model files: a zip of one JSON document and plain arrays, so that loading runs no code.

The file never names a type. The reader rebuilds the dataclasses that the code expects, from their annotations.
"""

import dataclasses
import json
import math
import os
import tokenize
import types
import typing
import zipfile
import zlib
from typing import Any

import numpy as np

from xcd import limits
from xcd.errors import InputError, without_secrets
from xcd.io.atomic import PathLike, replacing
from xcd.io.modelzip import check_compression, read_numbers, unpacked_size
from xcd.kernels.checks import require

FORMAT = 1
DOCUMENT = "model.json"
DOCUMENT_BYTES = 2**24
LARGE_ARRAY_BYTES = 2**25

GREATEST_COMPRESSION = 400
"""A forest of hundreds of classes, which is nearly all zeros, packs about a third as well as this."""

_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, tokenize.TokenError)
_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)
_DAMAGE = _UNREADABLE + _MALFORMED


class Unusable(InputError):
    """A reason why a model cannot be used that is not damage to its file."""


def write_model(path: PathLike, document: dict[str, Any], overwrite: bool) -> None:
    """Store a dictionary of plain values, dataclasses and arrays. No text keeps a URL's credentials."""
    arrays: list[np.ndarray] = []
    text = json.dumps({"format": FORMAT, **_encode(document, arrays)}, indent=1)
    with replacing(path, overwrite) as target, zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(DOCUMENT, text)
        for index, array in enumerate(arrays):
            member = zipfile.ZipInfo(f"arrays/{index}.npy")
            member.compress_type = zipfile.ZIP_DEFLATED if _is_worth_packing(array) else zipfile.ZIP_STORED
            with archive.open(member, "w", force_zip64=array.nbytes > 2**30) as file:
                np.lib.format.write_array(file, np.asarray(array, order="C"), (1, 0), allow_pickle=False)


def _is_worth_packing(array: np.ndarray) -> bool:
    """A large network's weights would take many seconds to pack, and hardly shrink."""
    if array.nbytes < LARGE_ARRAY_BYTES:
        return True
    sample = array.ravel()[array.size // 2 :][: 2**16].tobytes()
    return len(zlib.compress(sample)) < 0.8 * len(sample)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn a value into what JSON can hold. Its arrays are appended to ``arrays``, and named by their place there."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if dataclasses.is_dataclass(value):
        return {field.name: _encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: _encode(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, str):
        return without_secrets(value)
    return value.item() if isinstance(value, np.generic) else value


class ModelFile:
    """An open model file. Inside ``with``, whatever goes wrong is reported as damage, unless it is ``Unusable``."""

    def __init__(self, path: PathLike, most_bytes: int = limits.MODEL_BYTES) -> None:
        self.most_bytes = most_bytes
        self.path = os.path.expanduser(os.fspath(path))
        if not os.path.isfile(self.path):
            raise InputError(f"No such model file: {self.path}")
        self.packed_size = os.path.getsize(self.path)
        if self.packed_size > self.most_bytes:
            raise InputError(self._too_large())
        try:
            self.archive = zipfile.ZipFile(self.path)
        except _DAMAGE as error:
            raise InputError(self._damaged(error)) from None
        self.unread_bytes = unpacked_size(self.archive)

    def _too_large(self) -> str:
        return f"{self.path} is too large for an xcd model: the limit is {self.most_bytes // 2**20} MB unpacked."

    def _damaged(self, error: BaseException) -> str:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        return f"{self.path} is damaged or not an xcd model ({cause:.200}): fit or copy it again."

    def __enter__(self) -> "ModelFile":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        self.archive.close()
        if isinstance(error, Unusable):
            raise InputError(str(error)) from None
        if isinstance(error, _DAMAGE):
            raise InputError(self._damaged(error)) from None

    def document(self) -> dict[str, Any]:
        """Read the JSON document, once the archive is known to be of a sane size and a known format."""
        if self.unread_bytes > self.most_bytes or self._member(DOCUMENT).file_size > DOCUMENT_BYTES:
            raise Unusable(self._too_large())
        check_compression(self.archive, self.packed_size, GREATEST_COMPRESSION)
        with self.archive.open(DOCUMENT) as file:
            document = json.loads(file.read(DOCUMENT_BYTES))
        file_format = self.decode(document["format"], int)
        if file_format > FORMAT:
            raise Unusable(
                f"{self.path} has model format {file_format}, from a newer xcd; this one reads up to "
                f"{FORMAT}: upgrade xarray-cd."
            )
        return dict(document)

    def decode(self, value: Any, kind: Any) -> Any:
        """Rebuild a value of the document as the type ``kind``."""
        container = typing.get_origin(kind)
        parameters = typing.get_args(kind)
        if container in (types.UnionType, typing.Union):
            return self.decode(value, _alternative_for(value, parameters))
        if kind is np.ndarray:
            return self._array(_expect(value, dict)["array"])
        if dataclasses.is_dataclass(kind):
            return self._dataclass(_expect(value, dict), kind)
        if container is tuple:
            return tuple(self.decode(item, parameters[0]) for item in _expect(value, list))
        if container is dict:
            return {key: self.decode(item, parameters[1]) for key, item in _expect(value, dict).items()}
        return _scalar(value, kind)

    def _dataclass(self, stored: dict[str, Any], kind: Any) -> Any:
        """A field that an older file lacks takes its ``unstated`` value, or else its default."""
        fields = dataclasses.fields(kind)
        values = {field.name: field.metadata["unstated"] for field in fields if "unstated" in field.metadata}
        annotations = typing.get_type_hints(kind)
        for name, item in stored.items():
            require(name in annotations, f"{name!r:.40} is unknown to this version of xcd")
            values[name] = self.decode(item, annotations[name])
        return kind(**values)

    def _member(self, name: str) -> zipfile.ZipInfo:
        try:
            return self.archive.getinfo(name)
        except KeyError:
            raise KeyError(name) from None

    def _array(self, index: Any) -> np.ndarray:
        member = self._member(f"arrays/{_expect(index, int)}.npy")
        self.unread_bytes -= member.file_size
        require(self.unread_bytes >= 0, "an array is used more than once")
        return read_numbers(self.archive, member)


def _expect(value: Any, kind: type) -> Any:
    require(type(value) is kind, f"expected {kind.__name__}, found {value!r:.40}")
    return value


def _alternative_for(value: Any, alternatives: tuple[Any, ...]) -> Any:
    """Choose the type of a union that a value stands for: its own if that is among them, and else the first."""
    return type(value) if type(value) in alternatives else alternatives[0]


def _scalar(value: Any, kind: type) -> Any:
    if kind is float and type(value) is int:
        value = float(value)
    _expect(value, kind)
    require(kind is not float or not math.isnan(value), "a number is NaN")
    require(kind is not int or abs(value) < 2**63, "a whole number is out of range")
    return value
