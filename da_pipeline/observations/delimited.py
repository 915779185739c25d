"""CSV and its kin."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from da_pipeline.errors import InputError
from da_pipeline.files.text import read_text
from da_pipeline.observations.sheet import Sheet

_SEPARATORS = ",;\t|"
_LINES_TO_SEARCH = 200
_DECIMAL_POINT = re.compile(r"[+-]?\d*\.\d+")


def read_delimited(path: Path, expected: set[str]) -> Sheet:
    """`expected` holds likely column names, in lower case: they tell the header from a title."""
    text = read_text(path)
    skipped, separator = _find_header(path, text, expected)
    reader = csv.reader(
        io.StringIO(text.split("\n", skipped)[-1]),
        delimiter=separator,
        skipinitialspace=True,
        strict=False,
    )
    rows, lines = [], []
    try:
        header = [name.strip() for name in next(reader)]
        header[0] = header[0].lstrip("#").strip()
        for row in reader:
            if "".join(row).strip() and not row[0].startswith("#"):
                rows.append(row)
                lines.append(skipped + reader.line_num)
    except csv.Error as error:
        place = f"{path}, line {lines[-1] + 1 if lines else skipped + 1}"
        raise InputError(place, f"the row cannot be read ({error})", "Close its quotes.") from error

    while not header[-1]:
        header.pop()
    if rows and len(rows[-1]) < len(header) and not text.endswith("\n"):
        cause = f"the file is truncated: its last row has {len(rows[-1])} of {len(header)} columns"
        raise InputError(f"{path}, line {lines[-1]}", cause, "Copy it again, or remove that row.")
    for row, line in zip(rows, lines, strict=True):
        if len(row) != len(header):
            _fit(row, len(header), f"{path}, line {line}", separator)
    cells = np.array(rows, object).reshape(len(rows), len(header))
    frame = pd.DataFrame(cells, index=lines, columns=header, dtype=object)
    # Where other numbers have a decimal point, the comma in 1,001 may count thousands.
    has_points = any(_DECIMAL_POINT.fullmatch(cell.strip()) for cell in cells[:1000].flat)
    return Sheet(str(path), frame, "line", decimal_comma=separator != "," and not has_points)


def _fit(row: list[str], width: int, place: str, separator: str) -> None:
    if "".join(row[width:]).strip() or (len(row) < width and any("\n" in cell for cell in row)):
        raise InputError(
            place,
            f"the row has {len(row)} columns, but the header has {width}",
            f"Put cells that hold {separator!r} in double quotes, and close every quote.",
        )
    row[:] = [*row, *[""] * width][:width]


def _find_header(path: Path, text: str, expected: set[str]) -> tuple[int, str]:
    """The number of lines above the header, and the separator."""
    lines = text.split("\n", _LINES_TO_SEARCH)[:_LINES_TO_SEARCH]
    scores = {}
    for number, line in enumerate(lines):
        for separator in _SEPARATORS + " ":
            cells = [
                cell.strip(' "#').lower() for cell in line.split(separator) if cell.strip(' "#')
            ]
            # Words of a title are no columns, so spaces separate only if nothing else does.
            is_table = len(cells) > 1 and separator != " "
            known = len(expected.intersection(cells))
            if cells:
                scores[number, separator] = (
                    is_table and known > 0,
                    known,
                    is_table,
                    -number,
                    len(cells),
                )
    if not scores:
        raise InputError(path, "the file is empty", "It needs at least a header row.")
    return max(scores, key=scores.__getitem__)
