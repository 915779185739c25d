"""A recipe with its inputs opened and checked, ready to run or to describe."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.opening import open_background
from da_pipeline.geometry.windows import Window
from da_pipeline.lazy import compute
from da_pipeline.observations import simulation
from da_pipeline.observations.readers.formats import read_file
from da_pipeline.observations.sources import Source, SourceReader
from da_pipeline.observations.table import Observed, Table
from da_pipeline.pipeline import twin
from da_pipeline.pipeline.assimilation import (
    Assimilation,
    needs_of,
)
from da_pipeline.pipeline.chunking import choose_chunks
from da_pipeline.pipeline.models import Models, as_carried, placeholder_ensemble, set_up_models
from da_pipeline.pipeline.timetable import warn_if_empty
from da_pipeline.products.folder import Folder
from da_pipeline.randomness import stream
from da_pipeline.recipe.loading import LoadedRecipe
from da_pipeline.recipe.model import Recipe

_LARGEST_KEPT_IN_MEMORY = 2**30


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    background: Ensemble  # as it was opened
    assimilation: Assimilation
    truth: Ensemble | None  # where the files hold it
    models: Models | None

    def table(self, window: Window, truth: Ensemble | None) -> Table:
        """A window's observations. Simulated ones have values only if there is a truth."""
        assimilation = self.assimilation
        table, parts = assimilation.timetable.within(window), []
        for number, (options, source) in enumerate(
            zip(self.recipe.observations, assimilation.sources, strict=True)
        ):
            if options.simulate and source.is_network:
                part = simulation.at_times(source.table, options.simulate, window)
            else:
                part = table.take(table.source == number)
            if options.simulate and truth:
                (exact,) = compute(assimilation.h(truth, part))
                part = simulation.with_noise(
                    exact, stream(self.recipe.seed, "noise", number, window.time)
                )
            parts.append(part)
        return assimilation.binned(Table.join(parts), window)

    def observe(self, ensemble: Ensemble, window: Window, truth: Ensemble | None) -> Observed:
        """H(x) and screening."""
        assimilation = self.assimilation
        (observed,) = compute(
            assimilation.screen(assimilation.observe(ensemble, self.table(window, truth), window))
        )
        warn_if_empty(observed.table, window, ensemble.timeline.calendar)
        return observed


def output_folder(loaded: LoadedRecipe) -> Folder:
    """The folder, once it is clear that writing there would replace no input."""
    recipe = loaded.recipe
    folder = Folder(Path(str(recipe.output.path)))
    sources = {f"observations.{n}": source for n, source in enumerate(recipe.observations)}
    local = {
        key: one for key, one in {"background": recipe.background, **sources}.items() if one.files
    }
    inputs = [match.path for key, one in local.items() for match in one.find(key)]
    folder.check_apart_from([loaded.path, *inputs])
    return folder


def open_job(
    recipe: Recipe,
    folder: Folder,
    files: ExitStack,
    workers: int,
    function: Callable[..., Any] | None = None,
) -> Job:
    needs = needs_of(recipe.observations)
    if recipe.background.from_model and recipe.model:
        background = placeholder_ensemble(recipe.background.from_model, recipe.model, needs)
    else:
        background = open_background(recipe.background, recipe.seed, files, needs)
    background, truth = (
        replace(background, chunks=choose_chunks(background, recipe.compute, workers)),
        None,
    )
    if recipe.twin and recipe.twin.truth_member is not None:
        background, truth = twin.split_truth(background, recipe.twin.truth_member)

    ensemble = as_carried(background) if recipe.model else background
    if recipe.background.static and background.bytes_per_time < _LARGEST_KEPT_IN_MEMORY:
        ensemble = background.loaded()
    assimilation = Assimilation.prepare(
        ensemble,
        recipe.analysis,
        recipe.observations,
        recipe.source_names,
        recipe.seed,
        partial(_read, recipe),
    )
    if recipe.twin and recipe.background.static:
        options = recipe.background.replace(static=None, variables=list(background.fields))
        run = open_background(options, recipe.seed, files, needs._replace(fewest_members=1))
        truth = replace(run, chunks=background.chunks)
        twin.check_apart(truth, background, assimilation.windows)
    models = None
    if recipe.model:
        models = set_up_models(
            recipe, recipe.model, function, (background, truth), assimilation.windows, folder
        )
    return Job(recipe, background, assimilation, truth, models)


def _read(recipe: Recipe, reader: SourceReader) -> Source:
    options = recipe.observations[reader.number]
    if options.simulate and not options.has_table:
        return simulation.network_source(options.simulate, reader)
    sheets = (
        sheet
        for match in options.find(reader.key)
        for sheet in read_file(match.path, reader.request)
    )
    return reader.read(sheets, needs_values=not options.simulate)
