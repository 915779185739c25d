"""Whether a run can be trusted, judged by its departures. Each warning names its remedy."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from da_pipeline.errors import listed
from da_pipeline.observations.table import Status
from da_pipeline.reporting.run import Run, Series
from da_pipeline.reporting.stations import worst_stations
from da_pipeline.reporting.style import units_text

_FEWEST_ROWS, _FEWEST_TIMES = 20, 8
_WRONG_SPREAD = 1.4  # the misfit over the expected one, or the reverse
_LARGE_BIAS, _SIGNIFICANT = 0.3, 4  # of the misfit; in standard errors
_MANY_REJECTED = 0.2
_GROWN_ERROR = 1.5  # in variance
_BY_DESIGN = {
    Status.assimilated,
    Status.monitored,
    Status.denied,
    Status.thinned,
    Status.averaged,
    Status.too_few_raining,
    Status.dry_report,
    Status.harmful,
    Status.candidate,
}
_OFF_THE_GRID = ("outside_grid", "on_land_or_masked", "below_floor", "above_top")
_FOR_REJECTIONS = {
    "outlier": (
        "If the spread is too small, mend that first; else raise `screening.outlier_sigmas`."
    ),
    "outside_grid": "If the table should lie within the grid, check the source's `columns`.",
    "flagged": "Check the source's `quality`.",
    "missing_value": "Check the source's `columns`, and its markers of missing values.",
    "duplicate": "Check that no file is listed twice.",
}


class Concern(NamedTuple):
    title: str
    evidence: str
    remedy: str  # with options between backticks; it holds none of the user's text
    is_grave: bool = False


class Verdict(NamedTuple):
    level: str  # good, doubtful or bad
    headline: str
    concerns: list[Concern]


def verdict_of(run: Run) -> Verdict:
    concerns, judged = list(_rejections(run)), 0
    if not run.summary["observations"].get("assimilated"):
        cause = "The analysis is only the background."
        concerns.append(
            Concern("Nothing was assimilated", cause, "`da-pipeline check` says why.", True)
        )
    for series in run.series:
        if len(rows := run.settled(series.rows)) >= _FEWEST_ROWS:
            judged += 1
            lost = list(_divergence(run, series))
            concerns += lost or [
                *_bias(series, rows),
                *_spread(run, series, rows),
                *_skill(run, series, rows),
            ]
    concerns += [*_reach(run), *_stations(run), *_learnt_errors(run), *_against_truth(run)]
    concerns.sort(key=lambda one: not one.is_grave)
    if concerns and concerns[0].is_grave:
        return Verdict("bad", "Do not trust this analysis yet.", concerns)
    if concerns:
        count = "one warning" if len(concerns) == 1 else f"{len(concerns)} warnings"
        return Verdict("doubtful", f"Use this analysis with care: it has {count}.", concerns)
    if not judged:
        return Verdict("doubtful", "There are too few observations to judge this analysis.", [])
    return Verdict(
        "good",
        "This analysis looks healthy: its misfits are what its spread and errors predict.",
        [],
    )


def rms(values: pd.Series) -> float:
    return float(np.sqrt((values**2).mean()))


def surprise(rows: pd.DataFrame) -> float:
    """The background's misfit, over what the spread and the errors predict."""
    return float(np.sqrt((rows.before**2).where(rows.expected > 0).mean() / rows.expected.mean()))


def _amount(value: float, series: Series) -> str:
    return f"{value:.3g} {units_text(series.units)}".strip()


def _divergence(run: Run, series: Series) -> Iterator[Concern]:
    times = np.unique(series.rows.analysis_time)
    if not run.is_cycled or len(times) < _FEWEST_TIMES:
        return
    parts = [series.rows[series.rows.analysis_time.isin(one)] for one in np.array_split(times, 8)]
    last, best = surprise(pd.concat(parts[-2:])), min(map(surprise, parts))
    if last > 3 or last > max(2, 1.5 * best):
        yield Concern(
            "The filter is diverging",
            f"{series.label}: in the last quarter of the run the forecasts miss by {last:.1f} "
            f"times what they expect to. At best it was {best:.1f}.",
            "Use `inflation: {adaptive: true}` or a larger `variance_factor`, and a shorter "
            "cutoff. `da-pipeline tune` searches both.",
            True,
        )


def _bias(series: Series, rows: pd.DataFrame) -> Iterator[Concern]:
    mean = rows.before.mean()
    # Many rows share the background's errors, so a window's mean departure need not be zero.
    shared = np.sqrt(rows.background_spread.pow(2).mean() / rows.analysis_time.nunique()) / 2
    if abs(mean) > max(_LARGE_BIAS * rms(rows.before), _SIGNIFICANT * rows.before.sem(), shared):
        yield Concern(
            "A source is biased against the background",
            f"{series.label}: on average {_amount(abs(mean), series)} "
            f"{'above' if mean > 0 else 'below'} it, out of a misfit of "
            f"{_amount(rms(rows.before), series)}.",
            "If other sources disagree with it, give it `bias: true` and one of them "
            "`unbiased: true`. If they agree, the model is biased: a cycled run can use "
            "`analysis.model_bias`.",
        )


def _spread(run: Run, series: Series, rows: pd.DataFrame) -> Iterator[Concern]:
    ratio, margin = surprise(rows), max(_WRONG_SPREAD, 1 + 3 / np.sqrt(2 * len(rows)))
    evidence = (
        f"{series.label}: the background misses by {_amount(rms(rows.before), series)}, where its "
        f"spread and the errors explain {_amount(np.sqrt(rows.expected.mean()), series)}."
    )
    if not series.is_assimilated:
        return
    if ratio > margin:
        larger = (
            "Use `inflation: {adaptive: true}`"
            if run.is_cycled
            else "Raise `inflation.variance_factor`"
        )
        remedy = (
            f"{larger}, or run `da-pipeline tune`. If the errors are in doubt, raise `error_std`."
        )
        yield Concern("The spread is too small", evidence, remedy)
    elif ratio < 1 / margin:
        remedy = "Lower `inflation.variance_factor` or `error_std`, or use `estimate_error: true`."
        yield Concern("The spread or the errors are too large", evidence, remedy)


def _skill(run: Run, series: Series, rows: pd.DataFrame) -> Iterator[Concern]:
    unseen = rows.left_out if series.is_assimilated else rows.after
    gains = rows.before**2 - unseen**2
    if gains.mean() < -2 * gains.sem() and rms(unseen) > 1.02 * rms(rows.before):
        yield Concern(
            "The analysis is worse than the background where it is not told the answer",
            f"{series.label}: {_amount(rms(rows.before), series)} before, and "
            f"{_amount(rms(unseen), series)} from an analysis that lacks the observation.",
            "Shorten the cutoff in `analysis.localization`, or run `da-pipeline tune`.",
        )


def _rejections(run: Run) -> Iterator[Concern]:
    simulated = {one.get("name") for one in run.recipe["observations"] if "simulate" in one}
    for source, variables in run.summary["sources"].items():
        # A table may well outlast the run, and a made-up network takes no notice of coasts.
        uncounted = {"in_no_window", "other_variable"}
        uncounted.update(_OFF_THE_GRID if source in simulated else ())
        counts: Counter[str] = Counter()
        for one in variables.values():
            counts.update({name: n for name, n in one["counts"].items() if name not in uncounted})
        faults = {
            name: n for name, n in counts.items() if Status.__members__.get(name) not in _BY_DESIGN
        }
        total = counts.total()
        if sum(faults.values()) > _MANY_REJECTED * total:
            reason = max(faults, key=faults.__getitem__)
            yield Concern(
                "Many observations were rejected",
                f"{source}: {sum(faults.values()):,} of {total:,}, most often as "
                f"{reason.replace('_', ' ')}.",
                _FOR_REJECTIONS.get(
                    reason, "`da-pipeline check` counts the reasons, and the manual explains each."
                ),
            )


def _stations(run: Run) -> Iterator[Concern]:
    """One report can be unlucky, so this takes several."""
    worst = worst_stations(run, fewest_reports=5)
    if len(worst) > 2 and len(bad := worst[worst.misfit > max(3, 2 * worst.misfit.min())]):
        names = listed(bad.station + " of " + bad.source, most=5)
        yield Concern(
            "Some stations disagree with the rest",
            f"{names}: by up to {bad.misfit.max():.1f} times what is expected.",
            "A bad station makes its neighbours look bad too, so `deny` the likeliest and run "
            "again. Or use `screening.outlier_sigmas` or `impact.proactive_qc`.",
        )


def _reach(run: Run) -> Iterator[Concern]:
    """The feedback is solved at the observations, and so looks well even if the grid is missed."""
    for series in run.series:
        if series.is_assimilated and (view := run.fields.get(series.variable)):
            rows = series.rows[series.rows.analysis_time == view.dataset.time.values[-1]]
            on_grid, there = float(abs(view["increment"][-1]).max()), rms(rows.before - rows.after)
            if on_grid < there / 10:
                yield Concern(
                    "The observations hardly reach the grid",
                    f"{series.label}: the analysis moves by {_amount(there, series)} at them, but "
                    f"by at most {_amount(on_grid, series)} at any grid point.",
                    "Make the cutoffs in `analysis.localization` longer than the grid's spacing.",
                    True,
                )


def _learnt_errors(run: Run) -> Iterator[Concern]:
    """An estimate of R can make any misfit look consistent, so the other checks cannot see this."""
    if run.is_cycled and "error_variance_factor" in run.estimates:
        factors = run.estimates.error_variance_factor
        recent = factors.isel(time=slice(factors.sizes["time"] // 2, None)).mean("time")
        for label, factor in recent.to_series()[lambda one: one > _GROWN_ERROR].items():
            yield Concern(
                "The learnt observation errors may be hiding the model's",
                f"{label}: they have grown to {np.sqrt(factor):.2g} times the stated ones.",
                "If that is implausible, hold the inflation up with `inflation.adaptive.limits`, "
                "or remove `estimate_error`.",
            )


def _against_truth(run: Run) -> Iterator[Concern]:
    for name, field in run.summary["fields"].items() if run.is_cycled else ():
        error, spread = field.get("analysis_rmse", 0), field.get("analysis_spread", 0)
        if error > 2.5 * spread:
            yield Concern(
                "The truth is outside the ensemble",
                f"{name}: the error is {error:.3g}, and the spread only {spread:.3g}.",
                "Use more `inflation`. If the run is still settling, raise `twin.spin_up`.",
            )
