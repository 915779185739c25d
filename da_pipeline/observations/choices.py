"""The rows that a source denies, withholds or only monitors."""

import hashlib
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from da_pipeline.arrays import Booleans
from da_pipeline.errors import listed, log
from da_pipeline.observations.options import Reading
from da_pipeline.observations.table import Status, Table


def with_choices(table: Table, options: Reading, seed: int) -> Table:
    table = table.reject(_at_stations(table, options.deny or ()), Status.denied)
    return table.reject(_monitored(table, options, seed), Status.monitored)


def warn_of_unknown_stations(options: Reading, stations: Collection[str], key: str) -> None:
    patterns = options.deny or ()
    if unknown := [own for own in patterns if not any(fnmatchcase(s, own) for s in stations)]:
        log.warning("No station of %s is called %s, which `deny` lists.", key, listed(unknown))


def _at_stations(table: Table, patterns: Sequence[str]) -> Booleans:
    if not patterns:
        return np.zeros(len(table), bool)
    codes, stations = pd.factorize(table.station)
    matches = [any(fnmatchcase(name, pattern) for pattern in patterns) for name in stations]
    return np.array(matches, bool)[codes]


def _monitored(table: Table, options: Reading, seed: int) -> Booleans:
    withhold = options.withhold
    if withhold is None:
        return np.full(len(table), options.use == "monitor")
    if withhold.every:
        return table.row % withhold.every == 0
    # By a hash of its name, a station's fate is the same whatever other rows there are.
    names = table.station.copy()
    unnamed = names == ""
    names[unnamed] = [place.tobytes().hex() for place in table.places[unnamed]]
    codes, stations = pd.factorize(names)
    digests = (hashlib.sha256(f"{seed} {name}".encode()).digest() for name in stations)
    shares = np.array([int.from_bytes(digest[:8]) / 2**64 for digest in digests])
    return shares[codes] < (withhold.fraction or 0)
