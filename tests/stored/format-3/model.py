"""A ring on which everything drifts and decays, as a function and as a program."""

import shutil
import sys

import netCDF4
import numpy as np


def stepped(values, age):
    return 0.7 * values + 0.25 * np.roll(values, 1) + 0.01 * age


def forecast(state, times):
    return state.assign(
        u=state.u.copy(data=stepped(state.u.values, state.age.item())), age=state.age + 6
    )


if __name__ == "__main__":
    for source, target in zip(sys.argv[1:3], sys.argv[3:], strict=True):
        shutil.copyfile(source, target)
    with netCDF4.Dataset(sys.argv[3], "a") as first, netCDF4.Dataset(sys.argv[4], "a") as second:
        first["u"][:] = stepped(first["u"][:], second["clock"][...])
        for variable in (first["time"], second["time"], second["clock"]):
            variable[...] += 6
