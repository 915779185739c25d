"""CSV and its kin, as people and spreadsheets save them."""

import csv
import io
import itertools
import re
import warnings
from pathlib import Path

import pandas as pd

from da_pipeline import units
from da_pipeline.errors import InputError
from da_pipeline.files.text import read_text
from da_pipeline.observations.columns import PERIOD, split_heading
from da_pipeline.observations.readers.request import Request
from da_pipeline.observations.sheet import Sheet

_SEPARATORS = ",;\t|"
_LINES_TO_SEARCH, _ROWS_TO_SAMPLE, _MOST_COLUMNS = 200, 1000, 20_000
_DECIMAL_POINT = re.compile(r"[+-]?\d*\.\d+")
# A spreadsheet's #N/A is a value, and no comment.
_COMMENT = re.compile(r"^(?:#(?![A-Z/0]+[!?]|N/A)|```).*$", re.MULTILINE)
_TEXT_ROLES = ("station", "variable", "units", "time", "date", *PERIOD)


def read_delimited(path: Path, request: Request) -> Sheet:
    text = read_text(path, request.encoding)
    above, separator = _find_header(path, text, request.names)
    heading, _, body = text.split("\n", above)[-1].partition("\n")
    del text
    body = _COMMENT.sub("", body) if "#" in body or "```" in body else body
    lines = body.split("\n", _ROWS_TO_SAMPLE)[:_ROWS_TO_SAMPLE]
    try:
        header, *sample = csv.reader(
            [heading.lstrip("#"), *lines], delimiter=separator, skipinitialspace=True
        )
    except (csv.Error, ValueError) as error:
        raise InputError(
            path, f"its first rows cannot be read ({error})", "Close every quote."
        ) from error
    header = [name.strip() for name in header]
    while header and not header[-1]:
        header.pop()
    width = max(map(len, [header, *sample]))
    if not header or width > _MOST_COLUMNS:
        raise InputError(
            path,
            f"it has {len(header) and width:,} columns",
            f"It may have 1 to {_MOST_COLUMNS:,}.",
        )

    attributes = {name: {"units": unit} for name in header if (unit := split_heading(name)[1])}
    first_line = above + 2
    if sample and _is_units_row(sample[0]):
        attributes |= {
            name: {"units": unit.strip(" ()[]")}
            for name, unit in zip(header, sample[0], strict=False)
        }
        body, first_line = body.partition("\n")[2], first_line + 1
    # Where other numbers have a decimal point, the comma in 1,001 may count thousands.
    cells = itertools.chain.from_iterable(sample)
    decimal_comma = separator != "," and not any(
        _DECIMAL_POINT.fullmatch(cell.strip()) for cell in cells
    )
    text_names = {*_TEXT_ROLES, *(str(request.columns.get(role)).lower() for role in _TEXT_ROLES)}
    as_text = [
        n for n, name in enumerate(header) if {name.lower(), split_heading(name)[0]} & text_names
    ]

    frame = _parse(path, body, first_line, separator, width, as_text, decimal_comma)
    _check_rows(path, frame, len(header), body, separator)
    frame = frame.iloc[:, : len(header)].dropna(how="all").set_axis(header, axis="columns")
    return Sheet(str(path), frame, "text table", "line", attributes, decimal_comma)


def _parse(
    path: Path,
    body: str,
    first_line: int,
    separator: str,
    width: int,
    as_text: list[int],
    decimal_comma: bool,
) -> pd.DataFrame:
    """With one spare column, which shows up rows that are too long."""
    # A first row of the full width stops pandas from taking a long row's cells for an index.
    padding = ('""' + separator) * width + '""\n'
    try:
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", pd.errors.DtypeWarning
            )  # mixed columns are read by cell
            frame = pd.read_csv(
                io.BytesIO((padding + body).encode(errors="replace")),
                sep=separator,
                header=None,
                dtype=dict.fromkeys(as_text, object),
                decimal="," if decimal_comma else ".",
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values={
                    n: [""] if n in as_text else ["", "NA", "NaN", "nan"] for n in range(width + 1)
                },
            )
    except (pd.errors.ParserError, OverflowError) as error:
        row = re.search(r"(line|row) (\d+)", str(error))
        place = f"{path}, line {first_line + int(row[2]) - 1 - (row[1] == 'line')}" if row else path
        cause = "the row has too many columns, or a quote that never closes"
        raise InputError(
            place, cause, f"Put cells that hold {separator!r} in double quotes."
        ) from error
    return frame.iloc[1:].set_axis(pd.RangeIndex(first_line, first_line + len(frame) - 1))


def _check_rows(path: Path, frame: pd.DataFrame, width: int, body: str, separator: str) -> None:
    filled = frame.iloc[:, width:].notna()
    for line in frame.index[filled.any(axis=1)][:1]:
        count = width + 1 + filled.loc[line].to_numpy().nonzero()[0].max()
        cause = f"the row has {count} columns, but the header has {width}"
        raise InputError(
            f"{path}, line {line}", cause, f"Put cells that hold {separator!r} in double quotes."
        )
    last = body[body.rfind("\n") + 1 :]
    if last.strip() and last.count(separator) + 1 < width:
        cause = f"the file is truncated: its last row has fewer than {width} columns"
        raise InputError(
            f"{path}, line {frame.index[-1]}", cause, "Copy it again, or remove that row."
        )


def _is_units_row(cells: list[str]) -> bool:
    words = [cell.strip(" ()[]") for cell in cells if cell.strip()]
    has_numbers = any(re.fullmatch(r"[+-]?[\d.,]*\d", word) and word != "1" for word in words)
    return not has_numbers and any(word != "1" and units.standard_spelling(word) for word in words)


def _find_header(path: Path, text: str, expected: frozenset[str]) -> tuple[int, str]:
    """The number of lines above the header, and the separator."""
    scores = {}
    for number, line in enumerate(
        text[:10_000_000].split("\n", _LINES_TO_SEARCH)[:_LINES_TO_SEARCH]
    ):
        for separator in _SEPARATORS + " ":
            cells = [
                name for cell in line.split(separator, _MOST_COLUMNS) if (name := cell.strip(' "#'))
            ]
            # Words of a title are no columns, so spaces separate only if nothing else does.
            is_table = len(cells) > 1 and separator != " "
            known = len(
                expected
                & {name for cell in cells for name in (cell.lower(), split_heading(cell)[0])}
            )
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
