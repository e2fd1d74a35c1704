"""Validation samples, and the areas that are estimated from them."""

import numpy as np
import pandas as pd
import pytest

import xcd
from tests.helpers import change_map, noisy, ragged

NAMES = ("unchanged", "burnt", "flooded")


@pytest.fixture
def result():
    return change_map(np.random.default_rng(0).choice([0, 1, 2, 255], (47, 47), p=[0.25, 0.5, 0.2, 0.05]), NAMES)


def test_the_textbook_case():
    """Olofsson et al. 2014, section 5."""
    counts = np.array([[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]])
    points = pd.DataFrame(np.repeat(list(np.ndindex(4, 4)), counts.ravel(), axis=0), columns=["map_class", "reference"])
    found = xcd.estimate_area(dict(zip("abcd", 0.09 * np.array([200_000, 150_000, 3_200_000, 6_450_000]))), points)
    assert found.table[["area", "area_margin"]].round().values.tolist()[:2] == [[21_158, 6158], [11_686, 3756]]
    assert found.table.iloc[0, 3:].round(2).tolist() == [0.88, 0.07, 0.75, 0.21]
    assert (round(found.overall_accuracy, 2), round(found.overall_accuracy_margin, 2)) == (0.95, 0.02)
    assert "21,158 ± 6,158" in repr(found)


def test_intervals_cover_the_true_area():
    truth, mapped = (np.uint8(noisy((80, 80)) + noisy((80, 80), seed) > cut) for seed, cut in ((1, 215), (2, 235)))
    covered = 0
    for seed in range(40):
        points = change_map(mapped).cd.sample_points(150, seed=seed)
        found = change_map(mapped).cd.estimate_area(points.assign(reference=truth[points["row"], points["col"]]))
        covered += abs(found.table["area"].iloc[1] - truth.sum() / 100) < found.table["area_margin"].iloc[1]
    assert covered >= 35


SAVED_AS = {
    "as written": lambda t: t.to_csv(index=False).encode("utf-8-sig"),
    "semicolons": lambda t: (
        t.astype({"reference": float, "row": float}).to_csv(index=False, sep=";", decimal=",").encode()
    ),
    "UTF-16 with tabs": lambda t: t.to_csv(index=False, sep="\t").encode("utf-16"),
    "Windows-1252": lambda t: t.assign(note="forêt; brûlée").to_csv(index=False).encode("cp1252"),
    "title and blank rows": lambda t: (
        "Field check, 2026\n\n" + t.to_csv(index=False).replace("\n", "\n,,,\n\n")
    ).encode(),
    "names": lambda t: t.assign(reference=np.array(NAMES)[t["reference"]]).rename(columns=str.upper).to_csv().encode(),
}


@pytest.fixture
def labelled(result, tmp_path):
    ragged(result).cd.sample_points([30, 20, 10], path=tmp_path / "points.csv")
    table = pd.read_csv(tmp_path / "points.csv")
    assert np.bincount(table["map_class"]).tolist() == [30, 20, 10]
    return table.assign(reference=(table["map_class"] + (table["id"] % 4 == 0)) % 3)


@pytest.mark.parametrize("way", SAVED_AS)
def test_the_csv_as_spreadsheets_save_it(way, result, labelled, tmp_path):
    (tmp_path / "back.csv").write_bytes(SAVED_AS[way](labelled))
    found = result.cd.estimate_area(tmp_path / "back.csv")
    np.testing.assert_array_equal(found.counts, pd.crosstab(labelled["map_class"], labelled["reference"]))


def test_points_that_cannot_be_used(result, labelled):
    for points, message in [
        (labelled.assign(reference=""), "No point is labelled"),
        (labelled.assign(reference="maybe"), "'maybe' as its reference"),
        (labelled.assign(map_class=labelled["reference"]), "does not match the map"),
        (labelled[labelled["map_class"] < 2], "'flooded'"),
        (pd.concat([labelled, labelled]), "twice"),
    ]:
        with pytest.raises(xcd.InputError, match=message):
            result.cd.estimate_area(points)


def test_users_text_stays_text_in_a_csv(tmp_path):
    change_map(np.eye(4), ("unchanged", "=1+1")).cd.sample_points(2, path=tmp_path / "a.csv")
    assert set(pd.read_csv(tmp_path / "a.csv")["map_name"]) == {"unchanged", "'=1+1"}
