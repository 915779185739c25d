"""Global ensembles and tables of any size, filled with noise."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml

MEMBERS = 40


def grid(step: float) -> dict[str, np.ndarray]:
    return {"lat": np.arange(-90 + step / 2, 90, step), "lon": np.arange(0, 360, step)}


def observations(count: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "latitude": np.degrees(np.arcsin(random.uniform(-0.99, 0.99, count))),
            "longitude": random.uniform(0, 360, count),
            "pressure_hpa": np.exp(random.uniform(np.log(50), np.log(1000), count)),
            "variable": "t",
            "value": random.normal(size=count),
            "error_std": 1.0,
        }
    )


def write_members(folder: Path, step: float, variables: str = "tuvq") -> Path:
    """One float32 file for each member, with 30 levels."""
    folder.mkdir()
    axes = {"level": np.geomspace(1000, 50, 30), **grid(step)}
    shape, random = [len(one) for one in axes.values()], np.random.default_rng(1)
    for number in range(MEMBERS):
        fields = {
            name: (tuple(axes), random.standard_normal(shape, np.float32), {"units": "1"})
            for name in variables
        }
        member = xr.Dataset(fields, axes)
        member.level.attrs["units"] = "hPa"
        member.to_netcdf(folder / f"member{number:02}.nc")
    return folder


def write_recipe(members: Path, count: int) -> Path:
    observations(count).to_csv(members / f"{count}.csv", index=False, float_format="%.4f")
    recipe = {
        "background": {"files": "member*.nc"},
        "observations": [{"files": f"{count}.csv"}],
        "analysis": {"localization": {"cutoff_km": 500, "vertical_cutoff_ln_p": 0.4}},
        "output": {"path": "out"},
    }
    path = members / f"{count}.yml"
    path.write_text(yaml.safe_dump(recipe))
    return path
