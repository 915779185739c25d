"""A recipe with its inputs opened and checked, ready to run or to describe."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from da_pipeline.baselines.methods import Method
from da_pipeline.diagnostics.norms import Norm
from da_pipeline.diagnostics.sums import Snapshot
from da_pipeline.diagnostics.targeting import Targeting, targeted
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.libraries import SampleFiles
from da_pipeline.ensemble.opening import open_background
from da_pipeline.estimation.learning import Learning
from da_pipeline.estimation.model_bias import Cases
from da_pipeline.files.locations import find_files
from da_pipeline.geometry.windows import Window
from da_pipeline.lazy import compute, deferred
from da_pipeline.observations import simulation
from da_pipeline.observations.readers.formats import read_file
from da_pipeline.observations.sources import Source, SourceReader
from da_pipeline.observations.table import Observed, Table
from da_pipeline.pipeline import twin
from da_pipeline.pipeline.assimilation import Assimilation, index_of
from da_pipeline.pipeline.chunking import choose_chunks
from da_pipeline.pipeline.libraries import Libraries
from da_pipeline.pipeline.models import Models, as_carried, placeholder_ensemble, set_up_models
from da_pipeline.pipeline.preparing import needs_of, prepare
from da_pipeline.pipeline.remedies import learning_for
from da_pipeline.pipeline.training import training_cases
from da_pipeline.pipeline.verification import Verification
from da_pipeline.pipeline.yardsticks import set_up_yardsticks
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
    learning: Learning  # as it starts
    cases: Callable[[], Cases] | None  # for a model of the bias that is trained
    targets: Mapping[int, tuple[Targeting, Norm]]  # by source
    verification: Verification | None
    yardsticks: Sequence[Method]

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
            if options.simulate and truth and not options.is_only_ranked:
                (exact,) = compute(assimilation.h(truth, part))
                random = stream(self.recipe.seed, "noise", number, window.time)
                part = simulation.with_errors(exact, options, number, random)
            parts.append(part)
        return assimilation.binned(Table.join(parts), window)

    def observe(
        self, ensemble: Ensemble, table: Table, window: Window, learning: Learning
    ) -> Observed:
        """H(x), what has been learnt of the observations, targeting and screening."""
        assimilation = self.assimilation
        observed = deferred(learning.corrected, assimilation.observe(ensemble, table, window))
        for source, (options, norm) in self.targets.items():
            analyser = learning.tuned(assimilation.analyser_for(window))
            background = Snapshot(ensemble, index_of(ensemble, window)[0])
            observed = targeted(compute(observed)[0], source, options, norm, analyser, background)
        (observed,) = compute(assimilation.screen(observed, table))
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
    inputs += [match.path for key, one in recipe.libraries.items() for match in one.find(key)]
    if recipe.analysis.impact and recipe.analysis.impact.references:
        found = find_files(recipe.analysis.impact.references, "analysis.impact.references")
        inputs += [match.path for match in found]
    folder.check_apart_from([loaded.path, *inputs])
    return folder


def open_job(
    recipe: Recipe,
    folder: Folder,
    files: ExitStack,
    workers: int,
    function: Callable[..., Any] | None = None,
) -> Job:
    needs = needs_of(recipe.observations, recipe.analysis)
    if recipe.background.from_model and recipe.model:
        background = placeholder_ensemble(recipe.background.from_model, recipe.model, needs)
    else:
        background = open_background(recipe.background, recipe.seed, files, needs)
    background = replace(background, chunks=choose_chunks(background, recipe.compute, workers))
    truth = None
    if recipe.twin and recipe.twin.truth_member is not None:
        background, truth = twin.split_truth(background, recipe.twin.truth_member)

    ensemble = as_carried(background) if recipe.model else background
    if recipe.background.static and background.bytes_per_time < _LARGEST_KEPT_IN_MEMORY:
        ensemble = background.loaded()
    sample_files = SampleFiles(ensemble, recipe.background, files)
    libraries = Libraries(sample_files, recipe.model, recipe.seed)
    assimilation = prepare(
        ensemble,
        recipe.analysis,
        recipe.observations,
        recipe.source_names,
        libraries,
        partial(_read, recipe),
    )
    if companions := sum(
        one.size(ensemble.size) for one in assimilation.analyser.covariances.values()
    ):
        ensemble = replace(
            ensemble, chunks=choose_chunks(background, recipe.compute, workers, companions)
        )
        assimilation = replace(assimilation, ensemble=ensemble)
    if recipe.twin and recipe.background.static:
        options = recipe.background.replace(static=None, variables=list(background.fields))
        run = open_background(options, recipe.seed, files, needs._replace(fewest_members=1))
        truth = replace(run, chunks=background.chunks)
        twin.check_apart(truth, background, assimilation.windows)
    models, cases, remedies, windows = None, None, assimilation.remedies, assimilation.windows
    if recipe.model:
        carried = remedies.parameters.carried
        models = set_up_models(
            recipe, recipe.model, function, (background, truth), windows, folder, carried
        )
        if remedies.model_bias and remedies.model_bias.options.training:
            cases = training_cases(recipe, remedies.model_bias, sample_files, models, windows)
    learning = learning_for(
        recipe.analysis, ensemble, recipe.observations, assimilation.names, assimilation.sources
    )
    impact = recipe.analysis.impact
    return Job(
        recipe,
        background,
        assimilation,
        truth,
        models,
        learning,
        cases,
        _targets(assimilation),
        Verification.of(impact, assimilation, sample_files) if impact else None,
        set_up_yardsticks(recipe.twin.yardsticks if recipe.twin else [], libraries),
    )


def _targets(assimilation: Assimilation) -> dict[int, tuple[Targeting, Norm]]:
    targets = {}
    for number, (use, source) in enumerate(
        zip(assimilation.uses, assimilation.sources, strict=True)
    ):
        if use.target:
            key, fields = f"observations.{number}.target", assimilation.ensemble.fields
            targets[number] = use.target, use.target.norm_for(fields, source.table.variable, key)
    return targets


def _read(recipe: Recipe, reader: SourceReader) -> Source:
    options = recipe.observations[reader.number]
    if options.simulate and not options.has_table:
        source = simulation.network_source(options.simulate, reader)
    else:
        matches = options.find(reader.key)
        sheets = (sheet for match in matches for sheet in read_file(match.path, reader.request))
        source = reader.read(sheets, needs_values=not (options.simulate or options.is_only_ranked))
    if options.simulate:
        simulation.check_faulty(options.simulate, source.table, reader.key)
    return source
