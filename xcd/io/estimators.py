"""scikit-learn estimators as bytes, through skops, which imports only the types that it is told to trust."""

import io
import zipfile
from typing import Any

import numpy as np

from xcd import limits
from xcd.errors import InputError

_OURS = (
    "xcd.classify.cascade.CascadeForest",
    "xcd.classify.elm.ExtremeLearningMachine",
    "xcd.classify.elm.Network",
    "xcd.classify.svm.TunedSVM",
    "xcd.classify.svm.Machine",
    "xcd.classify.voting.WeightedVote",
    "xcd.kernels.trees.Trees",
)
_DATA_HOLDERS = (
    "sklearn.tree._tree.Tree",
    "sklearn.neighbors._kd_tree.KDTree",
    "sklearn.metrics._dist_metrics.EuclideanDistance64",
    "numpy.dtype",
)


def pack_estimator(estimator: Any) -> np.ndarray:
    import skops.io

    try:
        return np.frombuffer(skops.io.dumps(estimator), np.uint8)
    except TypeError as error:
        raise InputError(f"This estimator cannot be kept in a model ({error}): use classify instead.") from None


def unpack_estimator(stored: np.ndarray, name: str, trusted: list[str]) -> Any:
    import skops.io

    data = stored.tobytes()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.MODEL_BYTES:
            raise InputError(f"{name} holds an estimator of over {limits.MODEL_BYTES // 2**20} MB.")
    needed = skops.io.get_untrusted_types(data=data)
    if unknown := [kind for kind in needed if kind not in (*_OURS, *_DATA_HOLDERS, *trusted)]:
        raise InputError(
            f"{name} holds types that could run code. If you trust its author, "
            f"load it with xcd.load_model(path, trusted={unknown})."
        )
    return skops.io.loads(data, trusted=needed)
