"""CSV files, as xcd writes them and as spreadsheets save them back."""

import codecs
import csv
import io
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from xcd.errors import InputError

LARGEST_BYTES = 2**28
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def _as_text(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running a cell as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS) else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    table.map(_as_text).to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _decoded(data: bytes) -> str:
    marks = (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")
    guesses = [name for mark, name in marks if data.startswith(mark)][:1]
    if not guesses and b"\0" in data[:200]:
        guesses = ["utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"]
    for encoding in (*guesses, "utf-8-sig", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")


def heading(text: Any) -> str:
    """A column's name, without its case or spacing."""
    return re.sub(r"[\s_]+", "_", str(text).strip().casefold())


def read_csv(path: str, needed: Sequence[str]) -> pd.DataFrame:
    """The rows, as text and by their line number, under the first row that has the ``needed`` headings."""
    if not os.path.isfile(path):
        raise InputError(f"No such file: {path}")
    if os.path.getsize(path) > LARGEST_BYTES:
        raise InputError(f"{path} is over {LARGEST_BYTES // 2**20} MB, too large for a table of points.")
    if (data := Path(path).read_bytes()).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook: save its sheet as CSV.")
    text = _decoded(data).rstrip("\x1a\0")
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
        try:
            names = next((own for row in reader if set(needed) <= set(own := list(map(heading, row)))), None)
        except csv.Error:
            continue
        if names is not None:
            return _rows(path, reader, names, needed)
    raise InputError(f"{path} has no row of headings with {' and '.join(map(repr, needed))}: keep those columns.")


def _rows(path: str, reader: Any, names: list[str], needed: Sequence[str]) -> pd.DataFrame:
    if twice := [name for name in needed if names.count(name) > 1]:
        raise InputError(f"{path} has two columns named {twice[0]!r}: rename or remove one.")
    rows = {}
    try:
        for row in reader:
            cells = [cell.strip().removeprefix("'") for cell in row]
            if any(cells[len(names) :]):
                raise InputError(f"Line {reader.line_num} of {path} has more cells than there are headings.")
            if any(cells) and list(map(heading, cells)) != names:
                rows[reader.line_num] = (cells + [""] * len(names))[: len(names)]
    except csv.Error as error:
        raise InputError(f"Cannot read line {reader.line_num} of {path} ({error}): check its quotes.") from None
    table = pd.DataFrame(list(rows.values()), list(rows), names, dtype=object)
    return table.loc[:, ~table.columns.duplicated()]
