"""The times of a sheet's rows, from one column or from several."""

import re
from collections.abc import Mapping
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from da_pipeline.errors import InputError, SettingError
from da_pipeline.geometry.calendars import NO_TIME, Calendar, decode_times
from da_pipeline.geometry.dates import DAY, SECOND, Dates, read_dates
from da_pipeline.observations.columns import CLOCK
from da_pipeline.observations.options import Reading
from da_pipeline.observations.sheet import Sheet, as_text

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})\b,?(.*)")
_NAMED_MONTH = [
    re.compile(
        rf"(?:[a-z]{{3,9}},? )?{order},?[ -]?(?P<year>\d{{4}})\b,?(?P<rest>.*)", re.IGNORECASE
    )
    for order in (
        r"(?P<day>\d\d?)\.?[ -]?(?P<month>[a-z]{3})[a-z]*\.?",
        r"(?P<month>[a-z]{3})[a-z]*\.? (?P<day>\d\d?)",
    )
]
_HAS_ZONE = re.compile(r".*(\dZ|UTC|GMT|:\d\d(\.\d+)? ?[+-]\d\d?(:?\d\d)?)", re.IGNORECASE)


def read_times(
    sheet: Sheet, columns: Mapping[str, str], options: Reading, key: str
) -> Dates | None:
    """In UTC. None if the sheet has no times."""
    column = columns.get("time") or columns.get("date")
    if column is None:
        return _in_utc(_from_parts(sheet, columns), options, key) if "year" in columns else None
    values, form = sheet.frame[column], options.time_format
    attributes = {"units": form} if form and " since " in form else sheet.attributes.get(column, {})
    if (
        " since " in str(attributes.get("units"))
        and values.dtype.kind != "M"
        and not hasattr(next(iter(values), 0), "year")
    ):
        numbers = values.to_numpy() if values.dtype.kind in "iu" else sheet.numbers(column)
        times, calendar = decode_times(numbers, attributes, sheet.place(column))
        return _in_utc(calendar.dates(times), options, key)

    label = sheet.attribute(column, "units") or ""
    if (
        re.fullmatch(r"(?i)local.*|L[SD]T(/L[SD]T)?|[A-Z]{1,3}[SD]T|CET", label)
        and not options.time_zone
    ):
        raise InputError(
            sheet.place(column), f"its times are in {label}", f"Name the zone in `{key}.time_zone`."
        )
    if "time" in columns and "date" in columns and (clocks := _clocks(sheet, column)) is not None:
        column = columns["date"]
        values = sheet.texts(column) + " " + clocks
    if values.dtype.kind == "O" and not form:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        dates = read_dates(_year_first(np.asarray(distinct, object))).take(codes)
    else:
        dates = read_dates(values, form)
    remedy = (
        f"Write dates as in 2004-01-27T00:00, or give their form in `{key}.time_format`, "
        'as in "%d/%m/%Y %H:%M" or "days since 1899-12-30".'
    )
    sheet.check_readable(column, ~dates.readable, "a date that we can be sure of", remedy)
    if "time" not in columns and "hour" in columns:
        dates = _with_clock(dates, sheet, columns)
    if not options.time_zone:
        return dates
    return _in_utc(
        dates,
        options,
        key,
        np.array([bool(_HAS_ZONE.fullmatch(as_text(one))) for one in values], bool),
    )


def _year_first(values: np.ndarray) -> np.ndarray:
    """Respell 3 Apr 2010, and 03/04/2010 if the other dates show which number is the day."""
    if all(
        hasattr(one, "year") or re.match(r"\d{4}-", str(one))
        for one in values[:: len(values) // 100 + 1]
    ):
        return values
    texts = [as_text(one) for one in values]
    numeric = [_YEAR_LAST.fullmatch(text) for text in texts]
    found = [match for match in numeric if match]
    day_first = any(int(one[1]) > 12 or one[2] == "." for one in found)
    month_first = any(int(one[3]) > 12 for one in found)
    is_settled = day_first != month_first or all(int(one[1]) == int(one[3]) for one in found)
    for index, (text, match) in enumerate(zip(texts, numeric, strict=True)):
        if match and is_settled:
            month, day = (match[3], match[1]) if day_first else (match[1], match[3])
            texts[index] = f"{match[4]}-{month}-{day}{match[5]}"
        for named in filter(None, (form.fullmatch(text) for form in _NAMED_MONTH)):
            if named["month"].lower() in _MONTHS:
                month = str(_MONTHS.index(named["month"].lower()) + 1)
                texts[index] = f"{named['year']}-{month}-{named['day']}{named['rest']}"
    return np.array(texts, object)


def _in_utc(dates: Dates, options: Reading, key: str, has_zone: np.ndarray | bool = False) -> Dates:
    """An hour that the clocks skipped or repeated cannot be placed, and becomes unreadable."""
    if not options.time_zone:
        return dates
    try:
        zone = ZoneInfo(options.time_zone)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise SettingError(
            f"{key}.time_zone", "there is no such zone", "Give one such as Europe/Berlin."
        ) from error
    local, _ = Calendar().times(dates)
    placed = pd.DatetimeIndex(local.astype("datetime64[us]")).tz_localize(
        zone, ambiguous="NaT", nonexistent="NaT"
    )
    universal = np.where(
        has_zone,
        local,
        placed.tz_convert(None).to_numpy().astype("datetime64[us]").astype(np.int64),
    )
    known = universal != NO_TIME
    return dates._replace(
        month=np.where(known, dates.month, 0),
        microsecond=dates.microsecond + np.where(known, universal - local, 0),
    )


def _clocks(sheet: Sheet, column: str) -> np.ndarray | None:
    """The column's times of day, if that is what it holds: 13:30, 1330 or 13."""
    codes, distinct = pd.factorize(sheet.texts(column))
    if not all(re.fullmatch(r"\d{0,6}|\d\d?:\d\d.*", text) for text in distinct):
        return None
    width = max((len(text) for text in distinct if text.isdigit()), default=0)
    return np.array(
        [text.zfill(width + width % 2) if text.isdigit() else text or "?" for text in distinct],
        object,
    )[codes]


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
