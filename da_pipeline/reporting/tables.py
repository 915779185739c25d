"""The report's tables, as text."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from da_pipeline.reporting.run import Run, series_name
from da_pipeline.reporting.stations import best_targets, worst_stations
from da_pipeline.units import units_text

_OF_FORECASTS = {
    "count": "observations",
    "rms": "RMS",
    "bias": "bias",
    "spread": "spread",
    "crps": "CRPS",
    "free_run_rms": "free run's RMS",
    "free_run_crps": "free run's CRPS",
}


class TextTable(NamedTuple):
    section: str
    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    @classmethod
    def of(cls, section: str, caption: str, records: Sequence[dict[str, Any]]) -> "TextTable":
        """Columns with nothing in them are left out."""
        texts = [{name: _text(value) for name, value in one.items()} for one in records]
        headings = list(dict.fromkeys(name for one in texts for name in one))
        headings = [name for name in headings if any(one.get(name) for one in texts)]
        return cls(
            section, caption, headings, [[one.get(name, "") for name in headings] for one in texts]
        )


def _text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def units_of(figures: dict[str, Any]) -> str:
    return units_text(figures["units"])


def run_tables(run: Run) -> Iterator[TextTable]:
    caption = (
        "Departures over the whole run. Before and after are the RMS misfits of the "
        "background and the analysis, and expected is what the first should be. Left out is that "
        "of an analysis without the observation."
    )
    yield TextTable.of("Scores", caption, list(_departures(run)))
    yield TextTable.of("Scores", "Errors against the truth, after any spin-up.", list(_errors(run)))
    forecasts = [
        {"series": series_name(source, variable), "lead (h)": f"{own['lead_hours']:g}"}
        | {heading: own[key] for key, heading in _OF_FORECASTS.items()}
        for source, variables in run.summary.get("forecasts", {}).items()
        for variable, leads in variables.items()
        for own in leads
    ]
    yield TextTable.of(
        "Forecasts", "Scores by lead. The bias is observed less forecast.", forecasts
    )
    replaced = [
        {
            "forecast from": own["time"],
            "member": own["member"],
            "copy of": own["copied_from"],
            "in": own["in"],
            "reason": own["reason"],
        }
        for own in run.summary.get("replaced_members", {}).get("list", [])
    ]
    yield TextTable.of("Scores", "Members that failed, and were replaced.", replaced)
    stations = [
        {
            "source": series_name(one["source"], one["variable"]),
            "station": one["station"],
            "reports": one["reports"],
            "mean departure": one["bias"],
            "units": units_of(one),
            "misfit over expected": one["misfit"],
            "impact": one.get("impact"),
        }
        for one in worst_stations(run).to_dict("records")
    ]
    caption = f"The worst stations. One with no name goes by its {', '.join(run.axes) or 'place'}."
    yield TextTable.of("Observations", caption, stations)
    targets = [
        {
            "station": one["station"],
            ", ".join(run.axes): one["place"],
            **{name: one[name] for name in run.verticals},
            "mean rank": one["target_rank"],
            "spread": one["background_spread"],
            "expected reduction": one["expected_reduction"],
        }
        for one in best_targets(run).to_dict("records")
    ]
    yield TextTable.of("Targets", "The best candidates.", targets)


def uses(run: Run) -> Iterator[tuple[str, str, dict[str, Any], dict[str, Any]]]:
    """Each series' label, use, entry in the summary, and figures."""
    for source, variables in run.summary["sources"].items():
        for variable, entry in variables.items():
            for use in ("assimilated", "monitored"):
                if use in entry:
                    yield series_name(source, variable), use, entry, entry[use]


def _departures(run: Run) -> Iterator[dict[str, Any]]:
    for label, use, entry, one in uses(run):
        is_used = use == "assimilated"
        yield {
            "source": label,
            "use": use,
            "rows": entry["counts"][use],
            "units": units_of(entry),
            "bias": one.get("background_bias"),
            "before": one["background_rms"],
            "expected": one.get("expected_rms"),
            "after": one["analysis_rms"],
            "left out": one.get("leave_one_out_rms") if is_used else None,
            "stated error": one.get("error_std"),
            "Desroziers error": one.get("desroziers_error_std") if is_used else None,
            "CRPS before": one.get("background_crps"),
            "CRPS after": one.get("analysis_crps"),
        }


def _errors(run: Run) -> Iterator[dict[str, Any]]:
    for name, one in run.summary["fields"].items():
        if "analysis_rmse" in one:
            yield {
                "field": name,
                "units": units_of(one),
                "background error": one["background_rmse"],
                "background spread": one["background_spread"],
                "analysis error": one["analysis_rmse"],
                "analysis spread": one["analysis_spread"],
                "smoother error": one.get("smoother_rmse"),
                "free run's error": one.get("free_run_rmse"),
                **{
                    method: errors[name]
                    for method, errors in run.summary.get("yardsticks", {}).items()
                },
            }
