"""The times of a sheet's rows, from one column or from several."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from da_pipeline.geometry.calendars import decode_times
from da_pipeline.geometry.dates import DAY, SECOND, Dates, read_dates
from da_pipeline.observations.columns import CLOCK
from da_pipeline.observations.sheet import Sheet


def read_times(
    sheet: Sheet, columns: Mapping[str, str], form: str | None, key: str
) -> Dates | None:
    """None if the sheet has no times."""
    column = columns.get("time") or columns.get("date")
    if column is None:
        return _from_parts(sheet, columns) if "year" in columns else None
    values = sheet.frame[column]
    if values.dtype.kind in "fiu" and sheet.holds_times(column):
        times, calendar = decode_times(
            values.to_numpy(), sheet.attributes[column], sheet.place(column)
        )
        return calendar.dates(times)
    if "time" in columns and "date" in columns and (clocks := _clocks(sheet, column)) is not None:
        column = columns["date"]
        values = sheet.texts(column) + " " + clocks
    dates = read_dates(values, form)
    remedy = (
        f"Write dates as in 2004-01-27T00:00, or give their form in `{key}.time_format`, "
        'as in "%d/%m/%Y %H:%M".'
    )
    sheet.check_readable(column, ~dates.readable, "a date that we can be sure of", remedy)
    if "time" not in columns and "hour" in columns:
        return _with_clock(dates, sheet, columns)
    return dates


def _clocks(sheet: Sheet, column: str) -> np.ndarray | None:
    """The column's times of day, if that is what it holds: 13:30, 1330 or 13."""
    texts = pd.Series(sheet.texts(column))
    is_digits = texts.str.fullmatch(r"\d{1,6}")
    if not (is_digits | texts.str.match(r"\d\d?:\d\d"))[texts != ""].all():
        return None
    width = max(texts[is_digits].str.len(), default=0)
    return np.array(texts.where(~is_digits, texts.str.zfill(width + width % 2)), object)


def _from_parts(sheet: Sheet, columns: Mapping[str, str]) -> Dates:
    parts = [
        sheet.numbers(columns[name]) if name in columns else np.ones(len(sheet.frame))
        for name in CLOCK[:3]
    ]
    year, month, day = parts
    good = (np.array(parts) == np.floor(parts)).all(axis=0) & (np.abs(year) < 1e5) & (year != -9999)
    good &= (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    year, month, day = np.where(good, parts, [[1970], [0], [1]]).astype(np.int64)
    days = 1 if "day" in columns else 30 if "month" in columns else 360
    dates = Dates(year, month, day, np.zeros_like(day), np.full_like(day, days * DAY))
    return _with_clock(dates, sheet, columns) if "hour" in columns else dates


def _with_clock(dates: Dates, sheet: Sheet, columns: Mapping[str, str]) -> Dates:
    lengths = zip(CLOCK[3:], (3600, 60, 1), strict=True)
    seconds = np.sum(
        [sheet.numbers(columns[name]) * size for name, size in lengths if name in columns], axis=0
    )
    good = (seconds >= 0) & (seconds <= 86400)
    clock = np.rint(np.where(good, seconds, 0) * SECOND).astype(np.int64)
    return dates._replace(month=np.where(good, dates.month, 0), microsecond=clock, span=0 * clock)
