"""Store what a release gives, for later releases to be held to: ``python -m tests.released.store RELEASE``.

Run it with that release of xcd. It writes a folder of that name beside this file.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import xcd
from tests.released import cases
from tests.released.surface import describe_surface


def store_pairs():
    """Simulate the pairs once, so that the stored maps do not depend on the simulator."""
    pairs = {}
    for sensor in ("sar", "optical"):
        pair, truth = xcd.simulate_pair((96, 104), sensor, change=0.25, seed=6)
        pairs[sensor] = pair.image.values
        pairs[sensor][1, :, 40:52, 30:47] = np.nan
    np.savez_compressed(cases.FOLDER / "pairs.npz", truth=truth.values, **pairs)


def store_result_files(result, folder):
    """Write one result in each format that ``open_result`` reads."""
    result.cd.to_raster(folder / "change.tif")
    with tempfile.TemporaryDirectory() as scratch:
        result.cd.to_zarr(Path(scratch) / "result.zarr")
        shutil.make_archive(folder / "result", "zip", scratch)


def main(release):
    warnings.simplefilter("ignore", xcd.InputWarning)
    folder = cases.FOLDER / release
    folder.mkdir()
    if not (cases.FOLDER / "pairs.npz").exists():
        store_pairs()
    results = {}
    for method in cases.OPTIONS:
        model = cases.fit(method)
        model.save(folder / f"{method}.xcd")
        result = cases.stored_pair(method)[0].cd.predict(model)
        np.savez_compressed(folder / f"{method}.npz", **{name: result[name].values for name in result.data_vars})
        variables = {name: sorted(result[name].attrs) for name in result.data_vars}
        results[method] = {"attributes": sorted(result.attrs), "variables": variables}
        if method == "sar":
            store_result_files(result, folder)
    record = {**describe_surface(), "results": results, "libraries": cases.LIBRARIES}
    (folder / "surface.json").write_text(json.dumps(record, sort_keys=True) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
