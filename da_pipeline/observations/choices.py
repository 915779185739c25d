"""The rows that a source denies, withholds or only monitors."""

import hashlib
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from da_pipeline.arrays import Booleans
from da_pipeline.errors import listed, log, suggestion
from da_pipeline.geometry.calendars import NO_TIME, Calendar
from da_pipeline.observations.options import Listed, Reading
from da_pipeline.observations.table import Status, Table


def with_choices(table: Table, options: Reading, seed: int, calendar: Calendar, key: str) -> Table:
    table = table.reject(
        _are_listed(table, options.deny or (), calendar, f"{key}.deny"), Status.denied
    )
    return table.reject(_monitored(table, options, seed, calendar, key), Status.monitored)


def station_patterns(options: Reading) -> dict[str, list[str]]:
    """Give the names that each list of the source holds, if it holds any."""
    lists = {"deny": options.deny, "withhold": options.withhold and options.withhold.stations}
    names = {
        key: [own.station for own in _entries(entries or ()) if own.station]
        for key, entries in lists.items()
    }
    return {key: own for key, own in names.items() if own}


def check_stations(options: Reading, stations: Collection[str], key: str) -> None:
    for name, patterns in station_patterns(options).items():
        if unknown := [own for own in patterns if not any(fnmatchcase(s, own) for s in stations)]:
            remedy = suggestion(unknown[0], sorted(stations))
            log.warning(
                "No station of %s is called %s, which `%s` lists. %s",
                key,
                listed(unknown),
                name,
                remedy,
            )


def _entries(entries: Sequence[str | Listed]) -> list[Listed]:
    return [Listed(station=own) if isinstance(own, str) else own for own in entries]


def _are_listed(
    table: Table, entries: Sequence[str | Listed], calendar: Calendar, key: str
) -> Booleans:
    found = np.zeros(len(table), bool)
    codes, stations = pd.factorize(table.station) if entries else (found, ())
    for number, entry in enumerate(_entries(entries)):
        rows = np.array([fnmatchcase(name, entry.station or "*") for name in stations], bool)[codes]
        if entry.start or entry.end:
            first, last = calendar.span_of(entry.start, entry.end, f"{key}.{number}")
            rows &= (table.time != NO_TIME) & (first <= table.time) & (table.time <= last)
        found |= rows
    return found


def _monitored(table: Table, options: Reading, seed: int, calendar: Calendar, key: str) -> Booleans:
    withhold = options.withhold
    if withhold is None:
        return np.full(len(table), options.use == "monitor")
    if withhold.every:
        return table.row % withhold.every == 0
    if withhold.stations:
        return _are_listed(table, withhold.stations, calendar, f"{key}.withhold.stations")
    # By a hash of its name, a station's fate is the same whatever other rows there are.
    names = table.station.copy()
    unnamed = names == ""
    names[unnamed] = [place.tobytes().hex() for place in table.places[unnamed]]
    codes, stations = pd.factorize(names)
    digests = (hashlib.sha256(f"{seed} {name}".encode()).digest() for name in stations)
    shares = np.array([int.from_bytes(digest[:8]) / 2**64 for digest in digests])
    return shares[codes] < (withhold.fraction or 0)
