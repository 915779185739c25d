"""A cheap model of any size, which carries every field slowly eastwards.

It serves `large_runs.py` as a function, and as a program: python drift.py INPUT OUTPUT HOURS
"""

import shutil
import sys
from typing import Any

import netCDF4
import numpy as np


def drifted(values: np.ndarray, hours: float) -> np.ndarray:
    share = np.float32(hours / 24)
    return (1 - share) * values + share * np.roll(values, 1, axis=-1)


def forecast(state: Any, times: np.ndarray) -> Any:
    hours = (times - state.time.values) / np.timedelta64(1, "h")
    fields = {
        name: (("time", *field.dims), np.stack([drifted(field.values, lead) for lead in hours]))
        for name, field in state.data_vars.items()
    }
    return type(state)(fields)


if __name__ == "__main__":
    source, target, hours = sys.argv[1:]
    shutil.copyfile(source, target)
    with netCDF4.Dataset(target, "a") as file:
        file.set_auto_mask(False)
        file["time"][...] += float(hours)
        for variable in file.variables.values():
            if variable.ndim > 1:
                variable[...] = drifted(variable[...], float(hours))
