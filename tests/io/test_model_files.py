"""Model files that are damaged, oversized or from the future, and one from each released format."""

import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import xcd
from tests.helpers import claiming
from tests.io.model_edits import (
    RELEASE,
    REMOVE,
    Archive,
    array_header,
    is_refused,
    method_subject,
    npy,
    paths_in,
    random_edit,
    use_model,
)
from xcd.methods import METHODS

pytestmark = pytest.mark.filterwarnings("ignore::xcd.InputWarning")

STORED = sorted((Path(__file__).parents[1] / "models").glob("*.xcd"))


def released(method):
    return Archive((RELEASE / f"{method}.xcd").read_bytes())


@pytest.fixture
def load(tmp_path):
    """Load a model from its bytes."""

    def load_bytes(data):
        (tmp_path / "edited.xcd").write_bytes(data)
        return xcd.load_model(tmp_path / "edited.xcd")

    return load_bytes


def path_of(dotted):
    return [int(key) if key.isdigit() else key for key in dotted.split(".")]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", METHODS)
def test_any_small_edit_gives_a_map_or_an_input_error(method, tmp_path):
    if method == "cgan":
        pytest.importorskip("torch")
    archive, pair, _ = method_subject(method, tmp_path)
    use_model(archive.with_members({}), pair, tmp_path)
    rng = np.random.default_rng(0)
    for _ in range(25):
        edit = random_edit(rng, archive)
        print(edit.description)
        is_refused(edit.data, pair, tmp_path)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", [method for method in METHODS if method != "cgan"])
def test_no_number_of_a_state_sets_a_size_unchecked(method, tmp_path):
    """A number that becomes a halo or an array's length must have an upper bound."""
    archive, pair, _ = method_subject(method, tmp_path)
    for path in paths_in(archive.document["state"], ("state",)):
        kind = type(archive.at(path))
        is_in_first_item = not any(isinstance(key, int) and key > 0 for key in path)
        if kind in (int, float) and path[-1] != "array" and is_in_first_item:
            print(path)
            is_refused(archive.with_value(path, kind(10**18)), pair, tmp_path)


def test_a_model_that_lists_a_band_twice_still_gives_a_map(tmp_path):
    archive, pair, _ = method_subject("ob-mmua", tmp_path)
    *_, last_but_one, last = archive.at(["state", "layers"])
    assert last["family"] == last_but_one["family"] == "spectral"
    place = ["state", "layers", len(archive.at(["state", "layers"])) - 1]
    assert not is_refused(archive.with_value(place, last_but_one), pair, tmp_path)


@pytest.mark.parametrize(
    ("method", "place", "value", "message"),
    [
        ("sar", "format", 99, "newer xcd"),
        ("sar", "method", "os.system", "Unknown method"),
        ("sar", "state", [], "expected dict"),
        ("sar", "origin", REMOVE, "'origin' is missing"),
        ("sar", "origin.bands", [], "0 bands"),
        ("sar", "origin.bands", "VV", "expected list"),
        ("sar", "origin.common_names", ["VV", "VH"], "common name"),
        ("sar", "state.surprise", 1, "unknown to this version"),
        ("sar", "state.forest.left.array", 999, "'arrays/999.npy' is missing"),
        ("cva", "state.threshold", float("nan"), "NaN"),
        ("gcforest", "options.search_radius", 10**6, "search_radius"),
        ("gcforest", "state.forest.grains.1.patch", 3, "features"),
        ("gcforest", "state.forest.layers", [], "no layer"),
        ("eitaps", "state.filters.0.band", 4, "band"),
        ("eitaps", "state.classes", ["unchanged"], "1 classes"),
        ("object-ensemble", "options.both_dates", False, "shape"),
        ("object-ensemble", "state.members.knn.k", 10**9, "k is"),
        ("object-ensemble", "state.objects.levels.count", 60_000, "grey levels"),
        ("ob-mmua", "state.levels.count", 60_000, "grey levels"),
        ("ob-mmua", "state.scales", [50.0], "not every scale"),
        ("ob-mmua", "state.tops", None, "not an array"),
        ("ob-mmua", "state.layers.0.size", 10**6, "damaged"),
        ("cgan", "state.generator.width", 8, "wrong shape"),
    ],
)
def test_a_wrong_value_is_refused_on_loading(method, place, value, message, load):
    if method == "cgan":
        pytest.importorskip("torch")
    with pytest.raises(xcd.InputError, match=message):
        load(released(method).with_value(path_of(place), value))


def first_is(value):
    return lambda array: np.r_[value, array[1:]].astype(array.dtype)


@pytest.mark.parametrize(
    ("method", "place", "change", "message"),
    [
        ("irmad", "state.mad.weights", lambda array: array[:, :1], "shape"),
        ("optical", "state.mad.weights", lambda array: array[:, :1], "shape"),
        ("sar", "origin.ranges", lambda array: array[:0], "shape"),
        ("sar", "state.forest.left", first_is(0), "out of order"),
        ("sar", "state.forest.left", lambda array: first_is(len(array) - 2)(array), "out of order"),
        ("sar", "state.forest.roots", lambda array: array * 0, "out of order"),
        ("sar", "state.forest.feature", first_is(18), "features"),
        ("sar", "state.forest.shares", lambda array: array[:, :1], "shares"),
        ("gcforest", "state.smoothing", lambda array: array.astype(np.float16), "float16"),
        ("eitaps", "state.codes", lambda array: array + 1, "codes"),
        ("eitaps", "state.importances", lambda array: array[1:], "importances"),
        ("object-ensemble", "state.objects.weights", lambda array: array[:, :1], "shape"),
        ("object-ensemble", "state.members.elm.output", lambda array: array[:, :1], "shape"),
        ("object-ensemble", "state.members.svm.support", lambda array: array * np.nan, "NaN"),
        ("object-ensemble", "state.votes", lambda array: array * 0, "weights"),
        ("ob-mmua", "state.weights", lambda array: array[:1], "shape"),
        ("ob-mmua", "state.trios.0.knn.classes", lambda array: array * 0, "2 classes"),
        ("cgan", "state.generator.spread", lambda array: array[:1], "shape"),
        ("cgan", "state.history", lambda array: array[:0], "shape"),
    ],
)
def test_a_wrong_array_is_refused_on_loading(method, place, change, message, load):
    if method == "cgan":
        pytest.importorskip("torch")
    archive = released(method)
    name = archive.array_name(*path_of(place))
    with pytest.raises(xcd.InputError, match=message):
        load(archive.with_array(name, change(archive.arrays[name])))


def test_the_byte_order_and_layout_of_an_array_do_not_matter(tmp_path):
    archive, pair, _ = method_subject("sar", tmp_path)
    swapped = {}
    for name, array in archive.arrays.items():
        swapped[name] = npy(np.asfortranarray(array.astype(array.dtype.newbyteorder(">"))))
    expected = use_model(archive.with_members({}), pair, tmp_path)
    np.testing.assert_array_equal(use_model(archive.with_members(swapped), pair, tmp_path), expected)


class Marker:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_a_pickle_is_not_run(load, tmp_path):
    pickled = npy(np.array([Marker(tmp_path / "ran")]), allow_pickle=True)
    with pytest.raises(xcd.InputError, match="damaged"):
        load(released("sar").with_members({"arrays/0.npy": pickled}))
    assert not (tmp_path / "ran").exists()


def test_damaged_bytes_are_noticed_or_harmless(load):
    data = (RELEASE / "irmad.xcd").read_bytes()
    expected = repr(load(data))
    rng = np.random.default_rng(0)
    for position in rng.integers(len(data), size=150):
        flipped = bytearray(data)
        flipped[position] ^= 1 << rng.integers(8)
        for damaged in (flipped, data[:position]):
            try:
                model = load(damaged)
            except xcd.InputError:
                continue
            assert repr(model) == expected


CAPPED = """
import resource, sys, psutil, xcd, xcd.methods.sar, xcd.opening.pair
room = psutil.Process().memory_info().vms + 2**27
resource.setrlimit(resource.RLIMIT_AS, (room, room))
for path in sys.argv[1:]:
    try:
        xcd.open_pair(path, path) if path.endswith(".vrt") else xcd.load_model(path)
    except xcd.InputError as error:
        print(error)
"""


def with_zeros(path, megabytes, level):
    """Write a model whose first array is that many zeros."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=level) as archive:
        archive.writestr("model.json", released("sar").members["model.json"])
        with archive.open("arrays/0.npy", "w") as file:
            file.write(array_header(megabytes * 2**20))
            for _ in range(megabytes):
                file.write(bytes(2**20))
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is an address space limit")
def test_huge_claims_are_refused_under_a_memory_cap(tmp_path):
    (tmp_path / "header.xcd").write_bytes(released("sar").with_members({"arrays/0.npy": array_header(10**12)}))
    causes = {
        tmp_path / "header.xcd": "not what its header says",
        with_zeros(tmp_path / "big.xcd", 1025, level=1): "too large",
        with_zeros(tmp_path / "bomb.xcd", 200, level=6): "would unpack to",
        claiming(tmp_path / "big.vrt", 1_900_000): "limits",
    }
    lines = subprocess.check_output([sys.executable, "-c", CAPPED, *causes], text=True).splitlines()
    for cause, line in zip(causes.values(), lines, strict=True):
        assert cause in line


def test_no_secret_of_a_url_is_stored_or_shown(optical, load, tmp_path):
    url = "https://ada:hunter2@example.invalid/scenes/before.tif?sv=1&sig=abc/hunter2"
    optical[0].assign_attrs(before=url, after=url).cd.fit("optical").save(tmp_path / "new.xcd")
    assert b"hunter2" not in Archive((tmp_path / "new.xcd").read_bytes()).members["model.json"]

    old = Archive(released("optical").with_value(["origin", "scene"], "a.tif?sig=hunter2 and b.tif?sig=hunter2, 9 x 9"))
    load(old.with_value(["origin", "notes"], [f"Read {url}."])).save(tmp_path / "again.xcd")
    origin = Archive((tmp_path / "again.xcd").read_bytes()).document["origin"]
    assert origin["scene"] == "a.tif and b.tif, 9 x 9"
    assert origin["notes"] == ["Read https://example.invalid/scenes/before.tif."]


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_models_of_released_formats_still_predict(path, sar, optical):
    model = xcd.load_model(path)
    pair, truth = sar if model.bands == ("VV",) else optical
    assert pair.cd.predict(model).cd.score(truth).kappa > 0.8


def test_an_option_that_a_file_lacks_is_what_the_model_was_fitted_with():
    (path,) = (path for path in STORED if "gcforest" in path.name)
    assert xcd.load_model(path).parameters["leaf"] == 1
