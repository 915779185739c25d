"""Harlim and Hunt's (2007) comparison of 4D, FGAT and 3D on SPEEDY.

    python benchmarks/speedy.py FOLDER

It needs the `speedy` extra and about an hour of one core. The runs stay in FOLDER, so the same
command goes on after an interruption, and `da-pipeline report FOLDER/*` compares them.
"""

import sys
from pathlib import Path

from twins import heading, row

import da_pipeline as dap

RUNS = ((12, "4d"), (24, "4d"), (24, "fgat"), (12, "fgat"), (12, "3d"))
SCALES = {"u": 1, "v": 1, "t": 1, "q": 1000, "ps": 1}

if __name__ == "__main__":
    heading("cycle", "timing", "u, m/s", "v, m/s", "t, K", "q, g/kg", "ps, Pa")
    for hours, timing in RUNS:
        fields = dap.run(
            f"speedy-{hours}h",
            output=Path(sys.argv[1]) / f"{hours}h-{timing}",
            overrides={"analysis.timing": timing, "seed": 1, "output.report": False},
        )["fields"]
        errors = (f"{fields[name]['analysis_rmse'] * scale:.3g}" for name, scale in SCALES.items())
        row(f"{hours} h", timing, *errors)
