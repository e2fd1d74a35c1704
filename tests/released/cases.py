"""The small fits that each release stores, and the pairs that they are fitted to."""

from pathlib import Path

import numpy as np
import sklearn
from sklearn.ensemble import RandomForestClassifier

from tests.helpers import image

FOLDER = Path(__file__).parent
RADAR_METHODS = ("sar", "gcforest", "log-ratio")
SUPERVISED = ("eitaps", "object-ensemble", "cgan", "estimator")
OPTIONS = {
    "sar": {},
    "optical": {},
    "cva": {},
    "irmad": {},
    "log-ratio": {"window": 5},
    "gcforest": {"samples": 1000, "scan_trees": 3, "trees": 4},
    "eitaps": {"rounds": 3, "samples": 100, "area": (20, 200), "diagonal": 20, "inertia": 0.3, "std": 40},
    "object-ensemble": {"samples": 60, "trees": 10},
    "ob-mmua": {"samples": 60, "trees": 5, "windows": 5, "radii": 2},
    "cgan": {"steps": 40, "width": 4, "depth": 2, "crop": 32, "batch": 8, "learning_rate": 0.01},
    "estimator": {"samples": 200},
}
LIBRARIES = f"numpy {np.__version__}, scikit-learn {sklearn.__version__}"


def stored_pair(method):
    """The pair that a method was fitted to, and its true change."""
    with np.load(FOLDER / "pairs.npz") as stored:
        truth = image(stored["truth"])
        if method in RADAR_METHODS:
            pair = image(stored["sar"]).assign_coords(band=["VV"]).assign_attrs(units="power")
        else:
            pair = image(stored["optical"]).assign_coords(band=["blue", "green", "red", "nir"])
    return pair.to_dataset(name="image"), truth


def fit(method):
    """Fit a method with its small settings and the default seed."""
    pair, truth = stored_pair(method)
    labels = truth if method in SUPERVISED else None
    chosen = RandomForestClassifier(5, max_depth=4, random_state=0) if method == "estimator" else method
    return pair.cd.fit(chosen, labels=labels, **OPTIONS[method])
