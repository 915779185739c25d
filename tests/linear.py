"""A linear model on a ring of four sites, and the files of a run with it."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.samples import HOUR, NOON, write_case

SITES, MEMBERS = 4, 6
HOURLY = (
    0.9 * np.eye(SITES)
    + 0.3 * np.roll(np.eye(SITES), 1, axis=1)
    - 0.15 * np.roll(np.eye(SITES), 2, axis=1)
)
START = np.random.default_rng(0).normal(size=(MEMBERS, SITES))


def forecast(state, times):
    """Also counts its hours in `age`, which is not analysed."""
    hours = (times - state.time.values) // HOUR
    values = [np.linalg.matrix_power(HOURLY, n) @ state.u.values for n in hours]
    return xr.Dataset({"u": (("time", "site"), values), "age": ("time", state.age.item() + hours)})


def observations(hours=range(1, 13)):
    random = np.random.default_rng(1)
    return pd.DataFrame(
        {
            "time": NOON + HOUR * np.array(hours),
            "site": random.integers(SITES, size=len(hours)),
            "value": random.normal(size=len(hours)),
            "error_std": random.uniform(0.5, 1, len(hours)),
        }
    )


def write_linear_case(table=None, model=None, **analysis):
    """Four analyses, three hours apart."""
    background = xr.Dataset(
        {"u": (("member", "site"), START), "age": 0}, {"site": range(SITES), "time": NOON}
    )
    times = {"start": "2020-01-01T15:00", "end": "2020-01-02T00:00", "every": "3h"}
    return write_case(
        background,
        observations() if table is None else table,
        model={"python": "tests.linear:forecast", "step": "1h", **(model or {})},
        analysis={"times": times, "window": ["-3h", "0h"], **analysis},
    )
