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
    shutil.copyfile(*sys.argv[1:])
    with netCDF4.Dataset(sys.argv[2], "a") as file:
        file["u"][:] = stepped(file["u"][:], file["age"][...])
        file["age"][...] += 6
        file["time"][...] += 6
