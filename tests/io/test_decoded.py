"""JPEG 2000 tiles are decoded once, whatever the chunks, halos and sample windows."""

import pickle
from collections import Counter

import numpy as np
import rasterio

import xcd
from tests.helpers import noisy, write
from xcd.engine.window import Window
from xcd.io import decoded
from xcd.io.decoded import DecodedTiles

VALUES = noisy((2, 300, 400)).astype(np.uint16)


def test_a_map_decodes_each_tile_once(tmp_path, monkeypatch):
    options = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100, "blockxsize": 128, "blockysize": 128}
    paths = [write(tmp_path / f"{name}.jp2", band, **options) for name, band in zip("ab", VALUES)]
    pair = xcd.open_pair(*paths, chunks=100, nodata=0)
    pixels = Counter()
    real_open = rasterio.open

    class Counting:
        def __init__(self, *arguments, **keywords):
            self.file = real_open(*arguments, **keywords)

        def __getattr__(self, name):
            return getattr(self.file, name)

        def read(self, *arguments, **keywords):
            values = self.file.read(*arguments, **keywords)
            pixels[self.file.name] += values.size
            return values

    monkeypatch.setattr(rasterio, "open", Counting)
    pair.cd.map_overlap(lambda values: values, halo=20).compute()
    np.testing.assert_array_equal(pair.image[:, 0], VALUES)
    assert max(pixels.values(), default=0) <= VALUES[0].size


def test_old_tiles_make_way_and_values_stay_right(monkeypatch):
    monkeypatch.setattr(decoded, "CAPACITY", 5 * 2 * 128 * 128 * 2 + 1000)
    monkeypatch.setattr(decoded, "_RINGS", {})
    calls = []

    def decode(tile):
        calls.append(tile)
        return VALUES[tile.within(Window.of((300, 400)))]

    tiles = pickle.loads(pickle.dumps(DecodedTiles((300, 400), (128, 128))))
    rng = np.random.default_rng(0)
    for top, left in zip(rng.integers(0, 290, 200).tolist(), rng.integers(0, 390, 200).tolist()):
        window = Window(top, top + 70, left, left + 90) & Window.of((300, 400))
        np.testing.assert_array_equal(tiles.read(window, decode), VALUES[window.within(Window.of((300, 400)))])
        count = len(calls)
        tiles.read(Window(window.bottom - 1, window.bottom, window.right - 1, window.right), decode)
        assert len(calls) <= count + 1
    assert 12 < len(calls) < 400
