"""CSV files, as xcd writes them and as spreadsheets save them back."""

import codecs
import contextlib
import csv
import io
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from xcd.errors import InputError

LARGEST_BYTES = 2**28
MOST_COLUMNS = 16_384
"""As in a spreadsheet."""

SEPARATORS = ",;\t| "

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")
_ASCII_GRID_STARTS = (b"ncols", b"nrows", b"north:")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def is_table(source: Any) -> bool:
    """Tell whether a source is a DataFrame, or the path of a table. A ``.txt`` file may be an ASCII grid instead."""
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, pd.DataFrame)
    path = os.path.expanduser(os.fspath(source))
    if path.lower().endswith(".txt") and os.path.isfile(path):
        with open(path, "rb") as file:
            return not file.read(64).lstrip().lower().startswith(_ASCII_GRID_STARTS)
    return path.lower().endswith(_TABLE_SUFFIXES)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table so that a spreadsheet reads its encoding rightly, and runs none of its cells."""
    table.map(_escape_formula).to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def _escape_formula(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value


def heading(text: Any) -> str:
    """Return a column's name without its case or spacing."""
    return re.sub(r"[\s_]+", "_", _clean_cell(str(text)).casefold())


def _clean_cell(cell: str) -> str:
    """Remove what cannot be seen, and the marks with which a spreadsheet keeps a cell as text."""
    cell = re.sub("[\ufeff\u200b-\u200f\u2060]", "", unicodedata.normalize("NFC", cell)).translate(_FULL_WIDTH).strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.removeprefix("'")


def read_csv(path: str, needed: Sequence[str]) -> pd.DataFrame:
    """Read the rows under the first one that has all the ``needed`` headings, as :func:`read_table` does."""
    wanted = " and ".join(map(repr, needed))
    table = read_table(path, set(needed).issubset, f"{wanted}: keep those columns")
    check_unique_columns(table, needed, path)
    return table.loc[:, ~table.columns.duplicated()]


def check_unique_columns(table: pd.DataFrame, columns: Sequence[str], name: str) -> None:
    """Refuse a table in which one of the columns that are used appears twice."""
    for column in columns:
        if list(table.columns).count(column) > 1:
            raise InputError(f"{name} has two columns named {column!r}: rename or remove one.")


def read_table(path: str, are_headings: Callable[[list[str]], Any], wanted: str) -> pd.DataFrame:
    """Read the rows under the first one that ``are_headings`` accepts, as text and indexed by their line number.

    The separator is the one that gives such a row. If none does, ``wanted`` completes the message.
    """
    text = _read_text(path)
    for separator in SEPARATORS:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
        headings = _find_headings(reader, are_headings)
        if headings is not None:
            return _read_rows(path, reader, headings)
    raise InputError(f"{path} has no row of headings with {wanted}.")


def _read_text(path: str) -> str:
    if not os.path.isfile(path):
        raise InputError(f"No such file: {path}")
    if os.path.getsize(path) > LARGEST_BYTES:
        raise InputError(f"{path} is over {LARGEST_BYTES // 2**20} MB, too large for a table of points.")
    data = Path(path).read_bytes()
    if data.startswith(_WORKBOOK_STARTS):
        raise InputError(f"{path} is a workbook: save its sheet as CSV.")
    return _decode(data).rstrip("\x1a").replace("\0", "")


def _decode(data: bytes) -> str:
    """Decode UTF-16 or UTF-32, or else UTF-8 in which any other bytes are Windows-1252, as in files pasted together."""
    encoding = _wide_encoding(data)
    if encoding is not None:
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode(encoding)
    text = data.decode("utf-8-sig", "surrogateescape")
    return re.sub("[\udc80-\udcff]+", _as_windows_text, text)


def _as_windows_text(undecoded: re.Match[str]) -> str:
    return undecoded[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _wide_encoding(data: bytes) -> str | None:
    """Find the encoding that a byte-order mark points to, or a run of zero bytes between the letters."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data.rstrip(b"\0")[:200]
    if 5 * start.count(0) <= len(start):
        return None
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _find_headings(reader: Any, are_headings: Callable[[list[str]], Any]) -> list[str] | None:
    """Read on to the row of headings, past any title, and return it."""
    try:
        for row in reader:
            headings = [heading(cell) for cell in row[:MOST_COLUMNS]]
            if are_headings(headings):
                return headings
    except csv.Error:
        pass
    return None


def _read_rows(path: str, reader: Any, headings: list[str]) -> pd.DataFrame:
    """Read the remaining rows, without the empty ones and those that repeat the headings."""
    width = len(headings)
    rows = {}
    try:
        for row in reader:
            cells = [_clean_cell(cell) for cell in row]
            if any(cells[width:]):
                raise InputError(
                    f"Line {reader.line_num} of {path} has more cells than there are headings: "
                    "give every column a heading, and quote the cells that hold the separator."
                )
            cells = cells[:width] + [""] * (width - len(cells))
            repeats_headings = all(heading(cell) == name for cell, name in zip(cells, headings))
            if any(cells) and not repeats_headings:
                rows[reader.line_num] = cells
    except csv.Error as error:
        raise InputError(f"Cannot read line {reader.line_num} of {path} ({error}): check its quotes.") from None
    return pd.DataFrame(list(rows.values()), list(rows), headings, dtype=object)
