"""A program written against a release keeps working: names, arguments, options and flags only grow."""

import json

import pytest

from tests.released import cases
from tests.released.surface import describe_surface

RELEASED = json.loads((cases.FOLDER / "87f6ab3" / "surface.json").read_text())


@pytest.fixture(scope="module")
def surface():
    return describe_surface()


def positional(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


def test_every_name_stays(surface):
    assert set(RELEASED["python"]) - set(surface["python"]) == set()


def test_every_call_stays_valid_and_keeps_its_defaults(surface):
    for name, released in RELEASED["python"].items():
        if released is None:
            continue
        current = surface["python"][name]
        added = [parameter for parameter in current if parameter not in released]
        assert [parameter for parameter in released if parameter not in current] == [], name
        assert positional(current)[: len(positional(released))] == positional(released), name
        assert all(default is not None for _, _, default in added), name


def test_every_option_of_a_method_stays(surface):
    for method, options in RELEASED["options"].items():
        assert set(options) - set(surface["options"][method]) == set(), method


def test_every_command_and_flag_stays(surface):
    for name, flags in RELEASED["commands"].items():
        assert flags.items() - surface["commands"][name].items() == set(), name
