"""One day of the rainfall-runoff model HYMOD, by the routines that come with spotpy."""

import xarray as xr
from spotpy.examples.hymod_python.hymod import excess, linres

LITRES_PER_SECOND = 1.783e6 / 86400  # of 1 mm a day, over the catchment's 1.783 km²


def forecast(state, times, forcing, cmax, bexp, alpha, slow_rate, quick_rate):
    new = {name: state[name].item() for name in state}
    rain, evaporation = forcing.rain.values[-1], forcing.evaporation.values[-1]
    overflow, runoff, new["soil"] = excess(new["soil"], cmax, bexp, rain, evaporation)
    new["slow"], base_flow = linres(new["slow"], (1 - alpha) * (overflow + runoff), slow_rate)
    flow = alpha * (overflow + runoff)
    for name in ("quick1", "quick2", "quick3"):
        new[name], flow = linres(new[name], flow, quick_rate)
    return xr.Dataset({**new, "discharge": (base_flow + flow) * LITRES_PER_SECOND})
