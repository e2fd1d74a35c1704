"""Valid model files of every method, and small edits to them."""

import io
import json
import zipfile
from typing import Any, NamedTuple

import numpy as np

import xcd
from tests.released import cases

RELEASE = cases.FOLDER / "87f6ab3"
REMOVE = ...
"""As the new value of a part of a document, this removes the part."""


def array_header(length):
    """The start of an npy file of that many bytes."""
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "|u1", "fortran_order": False, "shape": (length,)})
    return header.getvalue()


def npy(array, **options):
    buffer = io.BytesIO()
    np.save(buffer, array, **options)
    return buffer.getvalue()


class Archive:
    """A model file, or the skops file in it: a JSON ``document``, and ``arrays`` and other members by name."""

    def __init__(self, data):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.document_name = "model.json" if "model.json" in self.members else "schema.json"
        self.document = json.loads(self.members[self.document_name])
        self.arrays = {name: np.load(io.BytesIO(data)) for name, data in self.members.items() if name.endswith(".npy")}

    def at(self, path):
        value = self.document
        for key in path:
            value = value[key]
        return value

    def array_name(self, *path):
        return f"arrays/{self.at(path)['array']}.npy"

    def with_members(self, changes):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, content in {**self.members, **changes}.items():
                archive.writestr(name, content)
        return buffer.getvalue()

    def with_array(self, name, array):
        return self.with_members({name: npy(array)})

    def with_value(self, path, value):
        document = json.loads(self.members[self.document_name])
        parent = document
        for key in path[:-1]:
            parent = parent[key]
        if value is REMOVE:
            del parent[path[-1]]
        else:
            parent[path[-1]] = value
        return self.with_members({self.document_name: json.dumps(document)})

    def estimator(self):
        return Archive(self.arrays[self.array_name("state", "stored")].tobytes())

    def with_estimator(self, data):
        return self.with_array(self.array_name("state", "stored"), np.frombuffer(data, np.uint8))


class Edit(NamedTuple):
    description: str
    data: bytes


def paths_in(value, path=()):
    """The path of each part of a JSON value. Of a long list, only the first and the last item count."""
    if isinstance(value, dict):
        keys = [key for key in value if key != "key_types"]
    elif isinstance(value, list):
        keys = sorted({0, len(value) - 1}) if len(value) > 3 else range(len(value))
    else:
        keys = []
    for key in keys:
        yield (*path, key)
        yield from paths_in(value[key], (*path, key))


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def other_value(rng, value):
    if rng.random() < 0.15:
        return pick(rng, [REMOVE, REMOVE, None, None, "text", 1, [], {}])
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return pick(rng, [value + 1, value - 1, value + 2, 2 * value, 0, -1, 255, 10**5, 10**9, 2**62])
    if isinstance(value, float):
        return pick(rng, [-value, 0.0, 1e3 * value, 1e-300, 1e30, 1e300, float("inf"), float("nan")])
    if isinstance(value, str):
        return pick(rng, ["", value[:-1], "area", "std", "glcm", "gabor", "dB", "precomputed", "brute", "kd_tree"])
    if isinstance(value, list):
        return pick(rng, [[], value[1:], value[:-1], value + value[:1], value[::-1]])
    return pick(rng, [REMOVE, None, 1, 1.5])


def other_array(rng, array):
    if array.ndim and array.size and rng.random() < 0.5:
        axis = rng.integers(array.ndim)
        length = array.shape[axis]
        rows = pick(rng, [[], [0], range(length - 1), [*range(length), 0], range(length)[::-1]])
        return array.take(np.array(rows, int), axis)
    if rng.random() < 0.2 or not array.size or array.dtype.kind in "SU":
        types = [] if array.dtype.names or array.dtype.kind in "SU" else ["?", "u1", "i8", "u8", "f2", "f4", ">f8"]
        with np.errstate(all="ignore"):
            return pick(rng, [array[None], array.ravel(), array.T, *(array.astype(dtype) for dtype in types)])
    edited = array.copy()
    values = edited[pick(rng, array.dtype.names)] if array.dtype.names else edited
    where = pick(rng, [0, rng.integers(array.size), slice(None)])
    if values.dtype.kind == "f":
        value = pick(rng, [np.nan, np.inf, -np.inf, 0, -1, 1e-38, 1e38, np.finfo(values.dtype).max])
    else:
        value = pick(rng, [-1, -2, 0, 1, 255, array.size, int(values.max()) % 2**31 + 1, 2**31 - 1, 2**40])
    values.flat[where] = np.array(value).astype(values.dtype)
    return edited


def random_edit(rng, archive):
    """Change one value or one array of an archive, or of the estimator in it."""
    if archive.document.get("method") == "estimator" and rng.random() < 0.9:
        edit = random_edit(rng, archive.estimator())
        return Edit(f"estimator: {edit.description}", archive.with_estimator(edit.data))
    paths = list(paths_in(archive.document))
    if archive.document_name == "schema.json":  # most of it is skops' bookkeeping
        paths = [path for path in paths if not str(path[-1]).startswith("_" * 2) or rng.random() < 0.05]
    else:
        paths = [path for path in paths if path[0] == "state" or rng.random() < 0.25]
    array_paths = [path for path in paths if path[-1] in ("array", "file") and _member(archive, path) in archive.arrays]
    if array_paths and rng.random() < 0.5:
        path = pick(rng, array_paths)
        name = _member(archive, path)
        array = other_array(rng, archive.arrays[name])
        return Edit(f"{_dotted(path)} = {array.dtype!s:.8} {array.shape}", archive.with_array(name, array))
    path = pick(rng, paths)
    is_encoded = path[-1] == "content" and archive.at(path[:-1]).get("is_json") is True
    value = other_value(rng, json.loads(archive.at(path)) if is_encoded else archive.at(path))
    if is_encoded and value is not REMOVE:
        value = json.dumps(value)
    return Edit(f"{_dotted(path)} = {value!r:.60}", archive.with_value(path, value))


def _member(archive, path):
    return archive.at(path) if path[-1] == "file" else f"arrays/{archive.at(path)}.npy"


def _dotted(path):
    return ".".join(str(key) for key in path if key != "content")


class Subject(NamedTuple):
    """A valid model's file, a small pair that it can map, and the model as it was before saving."""

    archive: Archive
    pair: Any
    fitted: xcd.Model | None = None


def small_part(pair):
    part = pair.isel(y=slice(20, 44), x=slice(20, 48)).astype(np.float32)
    part.image[:, :, 3:6, 4:8] = np.nan
    return part


def method_subject(method, folder):
    """The released model of a method, or else a new one."""
    if method in cases.OPTIONS:
        pair, _ = cases.stored_pair(method)
        return Subject(Archive((RELEASE / f"{method}.xcd").read_bytes()), small_part(pair))
    pair, truth = cases.stored_pair("sar" if method == "flood" else "optical")
    if method != "flood":
        pair = pair.isel(band=[0, 1, 2, 3, 0, 1]).assign_coords(
            band=["blue", "green", "red", "nir", "swir16", "swir22"]
        )
    return _fitted(pair, method, folder, **({"labels": truth} if method == "supervised" else {}))


def estimator_subject(estimator, folder, classes=2):
    pair, truth = cases.stored_pair("estimator")
    pair = (pair.isel(band=[2, 3]) / 1000).astype(np.float32)
    labels = truth.where(truth.x < truth.x.median(), truth * (classes - 1))
    return _fitted(pair, estimator, folder, labels=labels, samples=30)


def _fitted(pair, method, folder, **options):
    path = folder / "valid.xcd"
    model = pair.cd.fit(method, **options)
    model.save(path, overwrite=True)
    return Subject(Archive(path.read_bytes()), small_part(pair), model)


def use_model(data, pair, folder):
    """Load, show and apply a model, and check that its map holds only its classes."""
    path = folder / "edited.xcd"
    path.write_bytes(data)
    model = xcd.load_model(path)
    repr(model)
    change = pair.cd.predict(model).compute().change
    assert set(np.unique(change)) <= {*change.flag_values, 255}
    return change


def is_refused(data, pair, folder):
    try:
        use_model(data, pair, folder)
    except xcd.InputError:
        return True
    return False
