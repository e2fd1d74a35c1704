"""Messages keep no secrets, and do not drown their reader."""

import pytest

import xcd
from xcd.errors import note, quietly, recording, summarising, warn, without_secrets


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Cannot read https://host/a.tif?sig=SECRET&se=2030: 403.", "Cannot read https://host/a.tif: 403."),
        ("'/vsicurl/https://me:SECRET@host:8080/a.tif'", "'/vsicurl/https://host:8080/a.tif'"),
        ("https://host/my file.tif?sig=SECRET is gone", "https://host/my file.tif is gone"),
        ("ftp://me:SEC/RET@host/a.tif", "ftp://host/a.tif"),
        ("https://SECRET@host/a.tif#token=SECRET", "https://host/a.tif"),
        ("/vsicurl?url=https%3A%2F%2Fhost%2Fa.tif%3Fsig%3DSECRET", "/vsicurl"),
        ("http://host:8080/tiles/a@2x.png", "http://host:8080/tiles/a@2x.png"),
        ("Is data/a?.tif a pattern?", "Is data/a?.tif a pattern?"),
    ],
)
def test_secrets_are_stripped_and_nothing_else(text, expected):
    assert without_secrets(text) == expected


def test_every_kind_of_message_is_stripped(caplog):
    url = "https://host/a.tif?sig=SECRET"
    with caplog.at_level("INFO", "xcd"), pytest.warns(xcd.InputWarning) as warned, recording() as messages:  # noqa: PT031
        note(url)
        warn(url)
    said = [*caplog.messages, str(warned[0].message), *messages.notes, *messages.warnings, str(xcd.InputError(url))]
    assert said == ["https://host/a.tif"] * 5


def test_repeats_are_counted_and_quiet_ones_dropped():
    with recording() as messages, summarising():
        for date in range(10):
            note(f"Resampled date {date}.")
        note("Something else.")
        with quietly():
            note("Not for the user.")
    assert messages.notes[2:4] == ["Resampled date 2.", "Something else."]
    assert [line.split()[0] for line in messages.notes[4:]] == ["7"]
