"""The twin experiments of observation impact, proactive QC and targeting.

    python benchmarks/diagnostics.py [impact] [targeting]

Each figure is the mean over five seeds, on which no setting was chosen.
"""

import xarray as xr
from twins import cycles, heading, main, over_seeds, row

import da_pipeline as dap

SPIN_UP, FAULTY = 100, "observations.0.simulate.faulty"


def impacts(folder: str) -> dict[str, float]:
    with dap.open_reanalysis(folder, group="estimates") as learnt:
        totals = learnt.estimated_impact[SPIN_UP:], learnt.actual_impact[SPIN_UP:]
        correlation = float(xr.corr(*totals))
    with dap.open_reanalysis(folder, group="feedback") as feedback:
        means = feedback.impact.values.reshape(-1, 40)[SPIN_UP:-4].mean(axis=0)
    is_harmful = means > 0
    return {
        "correlation": correlation,
        "eleven": is_harmful[11],
        "others": is_harmful.sum() - is_harmful[11],
    }


def impact() -> None:
    heading(
        "station 11",
        "filter",
        "correlation",
        "it is harmful",
        "others that are",
        "error",
        "with QC",
    )
    local = {"background.from_model.members": 15, "analysis.localization.cutoff": 20}
    for fault, planted, name, own in (
        ("sound", {}, "40 members", {}),
        ("errors of 0.8", {11: {"noise_std": 0.8}}, "40 members", {}),
        ("a bias of 0.5", {11: {"bias": 0.5}}, "40 members", {}),
        ("errors of 0.8", {11: {"noise_std": 0.8}}, "15 members, cutoff 20", local),
    ):
        settings = cycles(1200, 6) | own | {FAULTY: planted}
        keys = "correlation", "eleven", "others", "analysis_rmse"
        checked = settings | {"analysis.impact.proactive_qc": True}
        row(
            fault,
            name,
            over_seeds("lorenz96-impact", settings, *keys, measure=impacts),
            over_seeds("lorenz96-impact", checked, "analysis_rmse"),
        )


def targeting() -> None:
    heading("the observation is placed by", "error")
    for by in ("variance_reduction", "spread", "random"):
        settings = {"observations.aircraft.target.by": by}
        row(f"`{by}`", over_seeds("lorenz96-targeting", settings, "analysis_rmse"))


if __name__ == "__main__":
    main({"impact": impact, "targeting": targeting}, __doc__)
