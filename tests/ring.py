"""Forecasts on a ring, where H picks sites and so everything has a closed form."""

import numpy as np
import pandas as pd
import xarray as xr

from tests import textbook
from tests.samples import HOUR, NOON, write_case, write_recipe

SITES = 12
LAYOUT = {"periodic": ["site"]}


def members(times=1, count=8, seed=0):
    values = np.random.default_rng(seed).normal(size=(count, times, SITES))
    return xr.Dataset(
        {"u": (("member", "time", "site"), values)},
        {"site": range(SITES), "time": NOON + 6 * HOUR * np.arange(times)},
    )


def reports(times=1, sites=range(SITES), std=2.0, seed=1):
    table = pd.MultiIndex.from_product(
        [NOON + 6 * HOUR * np.arange(times), sites], names=["time", "site"]
    ).to_frame(index=False)
    values = std * np.random.default_rng(seed).normal(size=len(table))
    return table.assign(value=values, error_std=1.0, station=table.site.map("S{}".format))


def taper(site, others, cutoff):
    return textbook.gaspari_cohn(
        (np.asarray(others) - site + SITES / 2) % SITES - SITES / 2, cutoff
    )


def analysed(prior, table, cutoff, **options):
    """The textbook's analysis of (member, site)."""
    arguments = prior[:, table.site], table.value.values, table.error_std.values
    return np.column_stack(
        [
            textbook.letkf(prior[:, site], *arguments, taper(site, table.site, cutoff), **options)
            for site in range(SITES)
        ]
    )


def write_ring_case(background, table, source=None, others=(), **analysis):
    write_case(background, table)
    return write_recipe(
        background={"files": "members.nc", **LAYOUT},
        observations=[{"name": "ring", "files": "table.csv", **(source or {})}, *others],
        analysis={"localization": {"cutoff": 4}, **analysis},
    )
