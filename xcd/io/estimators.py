"""scikit-learn estimators as bytes, through skops, which imports only the types that it is told to trust."""

import importlib
import io
import json
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from xcd import limits
from xcd.errors import InputError
from xcd.io.modelfile import Unusable
from xcd.io.modelzip import check_compression, read_array_header, unpacked_size
from xcd.kernels.checks import require

SCHEMA = "schema.json"
SCHEMA_BYTES = 2**28

GREATEST_COMPRESSION = 30
"""skops does not compress its archive at all."""

# Beyond the estimators, which skops trusts itself, these names and all that these modules define load without asking.
# None of them runs what a file says, and estimator_checks has a check for each that hands its arrays to compiled code.
# Stored models pin xcd's own names.
TRUSTED_NAMES = frozenset(
    {
        "xcd.classify.cascade.CascadeForest",
        "xcd.classify.elm.ExtremeLearningMachine",
        "xcd.classify.elm.Network",
        "xcd.classify.svm.TunedSVM",
        "xcd.classify.svm.Machine",
        "xcd.classify.voting.WeightedVote",
        "xcd.kernels.trees.Trees",
        "sklearn.ensemble._hist_gradient_boosting.binning._BinMapper",
        "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
        "sklearn.gaussian_process._gpc._BinaryGaussianProcessClassifierLaplace",
        "sklearn.impute._iterative._ImputerTriplet",
        "sklearn.multiclass._ConstantPredictor",
        "sklearn.neighbors._ball_tree.BallTree",
        "sklearn.neighbors._kd_tree.KDTree",
        "sklearn.tree._tree.Tree",
        "sklearn.utils._bunch.Bunch",
        "sklearn.utils._metadata_requests.MetadataRequest",
        "sklearn.utils._metadata_requests.MethodMetadataRequest",
        "sklearn.utils.validation.check_array",
        "scipy._lib.array_api_compat.numpy._aliases.asarray",
        "scipy.interpolate._bsplines.BSpline",
        "scipy.sparse._csr.csr_array",
        "scipy.sparse._csr.csr_matrix",
        "functools.partial",
        "numpy.dtype",
        "numpy.max",
        "numpy.mean",
        "numpy.median",
        "numpy.min",
        "numpy.nan_to_num",
    }
)
TRUSTED_MODULES = frozenset(
    {
        "sklearn._loss.link",
        "sklearn._loss.loss",
        "sklearn.calibration",
        "sklearn.feature_selection._mutual_info",
        "sklearn.feature_selection._univariate_selection",
        "sklearn.gaussian_process.kernels",
        "sklearn.metrics._classification",
        "sklearn.metrics._dist_metrics",
        "sklearn.metrics._ranking",
        "sklearn.metrics._regression",
        "sklearn.metrics._scorer",
        "sklearn.metrics.pairwise",
        "sklearn.model_selection._split",
        "sklearn.neural_network._stochastic_optimizers",
    }
)

STATE_LENGTHS = {
    "sklearn.neighbors._kd_tree": 13,
    "sklearn.neighbors._ball_tree": 13,
    "sklearn.metrics._dist_metrics": 3,
}
"""Compiled types that read a tuple of this length, unchecked, as they are rebuilt. One with a function reads 5."""


def pack_estimator(estimator: Any) -> np.ndarray:
    """Turn an estimator into the bytes of a skops file."""
    import skops.io

    try:
        return np.frombuffer(skops.io.dumps(estimator), np.uint8)
    except TypeError as error:
        raise InputError(f"This estimator cannot be kept in a model ({error}): use classify instead.") from None


def unpack_estimator(stored: np.ndarray, name: str, trusted: Sequence[str]) -> Any:
    """Rebuild an estimator from the bytes of a skops file, and check it. Damage is a ValueError.

    ``name`` is that of the model, for messages, and ``trusted`` are the types that the user vouches for.
    """
    import skops.io

    from xcd.io.estimator_checks import check_estimator

    data = stored.tobytes()
    try:
        called = _survey_archive(data)
        needed = skops.io.get_untrusted_types(data=data)
        unknown = [kind for kind in needed if kind not in trusted and (kind in called or not _is_trusted(kind))]
        if unknown:
            raise Unusable(
                f"{name} holds types that could run code. If you trust its author, load it with "
                f"xcd.load_model(path, trusted={unknown}), or give --trusted {','.join(unknown)}."
            )
        estimator = skops.io.loads(data, trusted=needed)
        check_estimator(estimator)
    except Unusable:
        raise
    except Exception as error:  # skops and the estimators' own code raise all kinds
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"its estimator is unsound, or from another version of scikit-learn: {cause}") from error
    return estimator


def _is_trusted(full_name: str) -> bool:
    if full_name in TRUSTED_NAMES:
        return True
    module, _, name = full_name.rpartition(".")
    if module not in TRUSTED_MODULES:
        return False
    member = getattr(importlib.import_module(module), name, None)
    return getattr(member, "__module__", None) == module  # and not something that the module imports


def _survey_archive(data: bytes) -> set[str]:
    """Check that skops can read an archive in bounded time and memory. Returns what it would call to do so."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_members(archive, len(data))
        require(archive.getinfo(SCHEMA).file_size <= SCHEMA_BYTES, "its description is too long")
        survey = _Survey(archive)
        with archive.open(SCHEMA) as file:
            survey.count_nodes(json.loads(file.read(SCHEMA_BYTES)))
        require(survey.bytes_read <= unpacked_size(archive), "an array is used more than once")
    return survey.called


def _check_members(archive: zipfile.ZipFile, packed_size: int) -> None:
    """Check the header of each array, by which NumPy allocates. A sparse matrix is itself an archive of arrays."""
    check_compression(archive, packed_size, GREATEST_COMPRESSION)
    require(unpacked_size(archive) <= limits.MODEL_BYTES, "it is too large")
    sparse_bytes = 0
    for member in archive.infolist():
        with archive.open(member) as file:
            content = file.read(member.file_size)
            require(len(content) == member.file_size, "a part of it is cut short")
        if content.startswith(np.lib.format.MAGIC_PREFIX):
            read_array_header(io.BytesIO(content), len(content))
        elif zipfile.is_zipfile(io.BytesIO(content)):
            sparse_bytes += _check_sparse_matrix(content)
    require(sparse_bytes <= limits.MODEL_BYTES, "its sparse matrices are too large")


def _check_sparse_matrix(content: bytes) -> int:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_compression(archive, len(content), GREATEST_COMPRESSION)
        for member in archive.infolist():
            with archive.open(member) as file:
                read_array_header(file, member.file_size)
        return unpacked_size(archive)


class _Survey:
    """A walk through skops' description of an estimator, in which a node with a known id stands for the first."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        self.outlines_by_id: dict[int, tuple[Any, ...]] = {}
        self.bytes_read = 0
        self.called: set[str] = set()

    def count_nodes(self, value: Any) -> int:
        """Count the nodes in a part of the description, and check each."""
        if isinstance(value, list):
            return sum(map(self.count_nodes, value))
        if not isinstance(value, dict):
            return 0
        size = 1 + sum(map(self.count_nodes, value.values()))
        if "__loader__" in value or "__id__" in value:
            self._visit(value, size)
        return size

    def _visit(self, node: dict[str, Any], size: int) -> None:
        if node["__loader__"] == "ConstructorFromReduceNode":
            self.called.add(f"{node['__module__']}.{node['__class__']}")
        if node["__loader__"] == "ObjectNode" and node["__module__"] in STATE_LENGTHS:
            needed = STATE_LENGTHS[node["__module__"]] + 2 * node["__class__"].startswith("PyFunc")
            require(_tuple_length(node["content"]) >= needed, f"a {node['__class__']} is incomplete")

        # skops writes a shared object out in full each time. Mere references could make a vast tree of a few nodes.
        outline = (size, node["__loader__"], node["__module__"], node["__class__"], _tuple_length(node))
        node_id = node.get("__id__")
        if node_id in self.outlines_by_id:
            require(self.outlines_by_id[node_id] == outline, "two of its parts have the same id")
            return
        if node_id:
            self.outlines_by_id[node_id] = outline
        if "file" in node:
            self.bytes_read += self.archive.getinfo(node["file"]).file_size


def _tuple_length(node: dict[str, Any]) -> int:
    return len(node["content"]) if node["__loader__"] == "TupleNode" else 0
