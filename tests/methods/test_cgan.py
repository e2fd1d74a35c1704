"""The network learns, resumes and joins its windows."""

import importlib.util

import numpy as np
import pytest

import xcd
from tests.helpers import image, run, write
from tests.io.model_edits import RELEASE, Archive
from xcd.classify.gan import scene

torch = pytest.importorskip("torch")

TINY = {"width": 8, "depth": 2, "crop": 32, "batch": 8, "reduction": 1, "learning_rate": 0.01}
TRIPLES = xcd.SyntheticTriples(60, side=32)


@pytest.fixture(scope="module")
def trained():
    return xcd.fit_tiles(TRIPLES, steps=300, **TINY)


def f1(model):
    values, truth = (np.concatenate(parts, axis=-1) for parts in zip(*xcd.SyntheticTriples(30, side=32, seed=7)))
    return image(values).cd.predict(model).cd.score(image(truth)).f1


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
def test_a_tiny_network_learns(trained):
    assert f1(xcd.fit_tiles(TRIPLES, steps=1, **TINY)) < 0.5
    assert f1(trained) > 0.7


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
def test_windows_join_exactly(trained, monkeypatch):
    pair = image(xcd.SyntheticTriples(1, side=200)[0][0][..., :197, :])
    whole = pair.cd.predict(trained).probability
    monkeypatch.setattr(scene, "TILE", 64)
    np.testing.assert_allclose(pair.cd.predict(trained).probability, whole, atol=1e-4)


def test_the_papers_own_form_trains_and_the_discriminator_counts():
    settings = {**TINY, "steps": 3, "loss": "l1", "twin": False}
    weights = [xcd.fit_tiles(TRIPLES, adversarial_weight=w, **settings)._state.generator.weights for w in (0, 1, 1)]
    assert not np.array_equal(weights[0], weights[1])
    assert np.array_equal(weights[1], weights[2])


def test_an_interrupted_run_resumes_as_if_it_had_not_been(tmp_path, monkeypatch):
    from xcd.classify.gan.crops import Crops

    settings = {**TINY, "steps": 20, "checkpoint": tmp_path / "run"}
    batch = Crops.batch
    expected = xcd.fit_tiles(TRIPLES, steps=20, **TINY)

    def interrupted(self, step):
        if step == 15:
            raise KeyboardInterrupt
        return batch(self, step)

    with monkeypatch.context() as patch:
        patch.setattr(Crops, "batch", interrupted)
        with pytest.raises(KeyboardInterrupt):
            xcd.fit_tiles(TRIPLES, **settings)
    with pytest.raises(xcd.InputError, match="earlier run"):
        xcd.fit_tiles(TRIPLES, **settings)
    with pytest.raises(xcd.InputError, match="other batch"):
        xcd.fit_tiles(TRIPLES, **{**settings, "batch": 4}, resume=True)
    resumed = xcd.fit_tiles(TRIPLES, **settings, resume=True)
    np.testing.assert_array_equal(resumed._state.generator.weights, expected._state.generator.weights)


def test_a_damaged_checkpoint_is_refused(tmp_path):
    settings = {**TINY, "checkpoint": tmp_path / "run"}
    xcd.fit_tiles(TRIPLES, steps=2, **settings)
    archive = Archive((tmp_path / "run").read_bytes())
    for field in ("state", "history"):
        name = archive.array_name("checkpoint", field)
        (tmp_path / "run").write_bytes(archive.with_array(name, archive.arrays[name][..., :-1]))
        with pytest.raises(xcd.InputError, match="damaged"):
            xcd.fit_tiles(TRIPLES, steps=4, resume=True, **settings)


@pytest.mark.filterwarnings("ignore::xcd.InputWarning")
def test_fine_tuning_on_a_folder_from_the_command(trained, tmp_path, capsys):
    for index in range(6):
        for folder, values in zip(("A", "B", "label"), (*TRIPLES[index][0], TRIPLES[index][1] * 255)):
            write(tmp_path / "tiles" / folder / f"{index}.tif", values.astype(np.uint8))
    trained.save(tmp_path / "first.xcd")
    command = ["fit", "--method", "cgan", "--tiles", tmp_path / "tiles", "-o", tmp_path / "tuned.xcd", "--crop", 32]
    assert run(capsys, *command, "--minutes", 0.001, "--fine-tune", tmp_path / "first.xcd")[0] == 0
    assert f1(xcd.load_model(tmp_path / "tuned.xcd")) > f1(trained) - 0.1
    assert not (tmp_path / "tuned.xcd.checkpoint").exists()
    (tmp_path / "tiles/B/3.tif").unlink()
    assert "lacks 1 of the tiles" in run(capsys, *command, "--overwrite")[2]


def test_shifted_shapes_are_not_change():
    def differing_share_of_unchanged(shift):
        shares = []
        for (before, after), truth in xcd.SyntheticTriples(20, side=96, shift=shift):
            differs = np.abs(after - before).max(axis=0) > 120
            shares.append(differs[truth == 0].mean())
        return np.mean(shares)

    assert differing_share_of_unchanged(shift=5) > 5 * differing_share_of_unchanged(shift=0)


def test_without_torch_it_says_how_to_install(monkeypatch, optical):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(xcd.InputError, match=r"xarray-cd\[gan\]"):
        optical[0].cd.detect("cgan", labels=optical[1])
    with pytest.raises(xcd.InputError, match=r"^Method 'cgan' needs PyTorch"):
        xcd.load_model(RELEASE / "cgan.xcd")
