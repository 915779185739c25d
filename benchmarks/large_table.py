"""Time the reading of a CSV table of a million rows, and of ten million.

    python benchmarks/large_table.py

The time is that of `assimilate` with every row outside the window: parsing, units, dates, the
row-by-row checks and the search for duplicates.
"""

import logging
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import da_pipeline as dap
from da_pipeline.ensemble.synthetic import Synthetic, synthetic_ensemble

MILLION = 1_000_000


def million_rows(random: np.random.Generator) -> pd.DataFrame:
    seconds = random.integers(30 * 86400, size=MILLION).astype("timedelta64[s]")
    return pd.DataFrame(
        {
            "time": (np.datetime64("2001-01-01T00:00:00") + seconds).astype(str),
            "station": random.integers(20_000, size=MILLION),
            "lat": random.uniform(-90, 90, MILLION).round(3),
            "lon": random.uniform(0, 360, MILLION).round(3),
            "pressure_hpa": random.integers(250, 850, MILLION),
            "value": random.normal(0, 10, MILLION).round(2),
        }
    )


def main() -> None:
    logging.disable()
    random = np.random.default_rng(0)
    background = synthetic_ensemble(Synthetic(members=2), random)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for millions in range(1, 11):
            million_rows(random).to_csv(path, mode="a", header=millions == 1, index=False)
            if millions in (1, 10):
                start = time.process_time()
                dap.assimilate(background, {"data": path, "units": "degC", "error_std": 1})
                print(
                    f"{millions} million rows: {time.process_time() - start:.1f} CPU s", flush=True
                )


if __name__ == "__main__":
    main()
