"""`assimilate`: Datasets in, Datasets out."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import dask
import pandas as pd
import xarray as xr

from da_pipeline.analysis.feedback import feedback_of
from da_pipeline.ensemble.libraries import SampleFiles
from da_pipeline.ensemble.opening import from_dataset
from da_pipeline.errors import InputError, SettingError, counted, log
from da_pipeline.lazy import compute, deferred
from da_pipeline.observations.readers.formats import read_data, read_file
from da_pipeline.observations.sources import Source, SourceReader
from da_pipeline.pipeline.assimilation import index_of
from da_pipeline.pipeline.libraries import Libraries
from da_pipeline.pipeline.preparing import needs_of, prepare
from da_pipeline.pipeline.timetable import warn_if_empty
from da_pipeline.products.analysis import AnalysisProduct
from da_pipeline.products.attributes import provenance
from da_pipeline.products.coordinates import decoded
from da_pipeline.products.feedback import feedback_dataset
from da_pipeline.recipe.analysis import AnalysisOptions
from da_pipeline.recipe.loading import parse_layout
from da_pipeline.recipe.sources import Use, source_names

Observations: TypeAlias = pd.DataFrame | xr.Dataset | str | PathLike[str] | Mapping[str, Any]


class Result:
    """What `assimilate` returns."""

    def __init__(self, analysis: xr.Dataset, compute_feedback: Callable[[], xr.Dataset]) -> None:
        self.analysis = analysis
        """Members, mean, spread, increment and background spread; lazy if the background is."""
        self._compute_feedback = compute_feedback

    @cached_property
    def feedback(self) -> xr.Dataset:
        """Every observation in a window, and what became of it. Computed when first read."""
        return self._compute_feedback()

    def __repr__(self) -> str:
        return f"<Result with .analysis and .feedback>\n{self.analysis!r}"


def assimilate(
    background: xr.Dataset | xr.DataArray,
    observations: Observations | Sequence[Observations],
    *,
    layout: Mapping[str, Any] | None = None,
    seed: int = 0,
    **analysis: Any,
) -> Result:
    """Analyse an ensemble, by default with the LETKF (Hunt, Kostelich and Szunyogh 2007).

    Args:
        background: the members. NumPy-backed fields are analysed at once; Dask-backed ones stay
            lazy, keep their chunks along the grid, and use any active `distributed.Client`.
        observations: a table or its path; or a mapping with the table as `data` beside the keys
            of a recipe's source, such as `variable` and `error_std`; or a list of either.
        layout: keys of a recipe's `background` section, such as `variables` and `coordinates`.
        seed: for `enkf`, `rotate`, additive inflation, and drawing a static ensemble.
        **analysis: keys of a recipe's `analysis` section, such as `localization` and `inflation`.

    Raises:
        InputError: for a fault in any argument. One that depends on the values of a lazy
            background is raised when they are computed.
    """
    options = AnalysisOptions.parse(analysis, under="analysis")
    for key in options.cycling_keys():
        raise SettingError(f"analysis.{key}", "this is for cycled runs", "Use `run`, with a model.")
    items = observations if isinstance(observations, list | tuple) else [observations]
    if not items:
        raise InputError("observations", "the list is empty", "Give at least one table.")
    tables, uses = zip(*(_source(item, number) for number, item in enumerate(items)), strict=True)
    names = source_names([(use.name, "observations") for use in uses])
    learning = [
        f"observations.{n}.{key}" for n, use in enumerate(uses) for key in use.learning_keys()
    ]
    for key in learning + ["analysis.inflation.adaptive"] * bool(options.inflation.adaptive):
        raise SettingError(key, "this learns from each window for the next", "Use `run`.")
    targets = [f"observations.{n}.target" for n, use in enumerate(uses) if use.target]
    for key in targets + ["analysis.impact"] * bool(options.impact):
        raise SettingError(key, "only a recipe can ask for this", "Use `run`.")
    reading = parse_layout(layout or {})
    ensemble = from_dataset(_as_dataset(background), reading, seed, needs_of(uses, options))
    # A lazy result may read a library at any time, so its files close only when it is dropped.
    libraries = Libraries(SampleFiles(ensemble, reading, ExitStack()), None, seed)

    def read(reader: SourceReader) -> Source:
        table = tables[reader.number]
        if isinstance(table, Path):
            return reader.read(read_file(table, reader.request))
        return reader.read(read_data(table, f"the table of {reader.key}", reader.request))

    assimilation = prepare(ensemble, options, uses, names, libraries, read)
    timetable = assimilation.timetable
    if len(timetable.outside):
        log.warning("No window holds %s.", counted(len(timetable.outside), "observation"))

    attributes, calendar = provenance("Ensemble analysis"), ensemble.timeline.calendar
    product = AnalysisProduct(ensemble, attributes)
    evidence, datasets = {}, []
    for window in assimilation.windows:
        table = assimilation.binned(timetable.within(window), window)
        members, analyser = assimilation.background(window), assimilation.analyser_for(window)
        seen = assimilation.screen(assimilation.observe(members, table, window), table)
        warn_if_empty(table if dask.is_dask_collection(seen) else seen.table, window, calendar)
        evidence[window] = deferred(analyser.evidence, seen)
        fields = analyser.analyse(members, index_of(members, window), evidence[window]).fields()
        datasets.append(product.dataset(fields, assimilation.timeline([window])))

    def compute_feedback() -> xr.Dataset:
        computed = zip(evidence, compute(*evidence.values()), strict=True)
        windows = {
            one.time: feedback_of(assimilation.analyser_for(one), own) for one, own in computed
        }
        return decoded(
            feedback_dataset(windows, ensemble, assimilation.observables, names, attributes),
            calendar,
        )

    joined = datasets[0]
    if len(datasets) > 1:
        joined = xr.concat(
            datasets, "time", data_vars="minimal", coords="minimal", compat="override"
        )
    return Result(decoded(joined, calendar), compute_feedback)


def _as_dataset(background: Any) -> xr.Dataset:
    if isinstance(background, xr.DataArray):
        return background.to_dataset(name=background.name or "field")
    if not isinstance(background, xr.Dataset):
        cause = f"it is a {type(background).__name__}, not an xarray Dataset"
        raise InputError("background", cause, "Open files with xarray, or run a recipe.")
    return background


def _source(item: Any, number: int) -> tuple[Any, Use]:
    key = f"observations.{number}"
    is_described = isinstance(item, Mapping) and not isinstance(item, xr.Dataset)
    settings = dict(item) if is_described else {"data": item}
    data = settings.pop("data", None)
    if not isinstance(data, pd.DataFrame | xr.Dataset | str | PathLike):
        remedy = (
            "Give a DataFrame, a Dataset or a path, alone or as in {'data': table, 'error_std': 1}."
        )
        raise InputError(key, "there is no table here", remedy)
    return Path(data) if isinstance(data, str | PathLike) else data, Use.parse(settings, under=key)
