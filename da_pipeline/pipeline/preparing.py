"""Setting up an `Assimilation`: the options checked against the ensemble, and the tables read."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.building import build_analyser
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.ensemble.opening import Needs
from da_pipeline.errors import SettingError
from da_pipeline.geometry.fields import Field, find_field
from da_pipeline.geometry.windows import Window
from da_pipeline.observations.operators.averaging import Averaged
from da_pipeline.observations.sources import Source, SourceReader
from da_pipeline.observations.target import Target
from da_pipeline.pipeline.assimilation import Assimilation
from da_pipeline.pipeline.libraries import Libraries
from da_pipeline.pipeline.remedies import ModelErrorSchemes, climatologies
from da_pipeline.recipe.analysis import AnalysisOptions
from da_pipeline.recipe.sources import Use


def needs_of(uses: Sequence[Use], options: AnalysisOptions) -> Needs:
    """What the parameters and the sources' operators ask of the members' files."""
    operators = {
        f"observations.{n}.operator": use.operator for n, use in enumerate(uses) if use.operator
    }
    inputs = {name: key for key, one in operators.items() for name in one.inputs}
    return Needs(inputs, fields=list(options.parameters))


def prepare(
    ensemble: Ensemble,
    options: AnalysisOptions,
    uses: Sequence[Use],
    names: Sequence[str],
    libraries: Libraries,
    read: Callable[[SourceReader], Source],
) -> Assimilation:
    remedies = ModelErrorSchemes.of(options, ensemble, libraries)
    windows = options.windows(ensemble.timeline)
    analyser = _analyser(ensemble, options, uses, windows, libraries)
    _check_uses(uses, options, bool(analyser.covariances))
    sources = [read(one) for one in _readers(ensemble, uses, windows, libraries.seed)]
    quantities = {name: one for source in sources for name, one in source.quantities.items()}
    observables = {**ensemble.auxiliaries, **quantities, **ensemble.fields}
    _check_updates(uses, sources, observables)
    kernels = {
        n: one.operator for n, one in enumerate(sources) if isinstance(one.operator, Averaged)
    }
    analyser = replace(analyser, localizer=analyser.localizer.with_kernels(kernels))
    return Assimilation(
        ensemble,
        options,
        uses,
        names,
        sources,
        observables,
        windows,
        remedies.extended(analyser, ensemble.fields, observables, uses),
        remedies,
        climatologies(uses, sources, libraries),
        libraries.seed,
    )


def _analyser(
    ensemble: Ensemble,
    options: AnalysisOptions,
    uses: Sequence[Use],
    windows: Sequence[Window],
    libraries: Libraries,
) -> Analyser:
    static = None
    if options.hybrid:
        state = ensemble.fields.keys() - options.parameters.keys()
        static = libraries.whole(options.hybrid.static, "analysis.hybrid.static", state)
    centre = libraries.centre(options.recentre, windows) if options.recentre else None
    if centre and not options.screening.allow_large_offset:
        centre.check_offsets(ensemble, windows[0].time, "analysis.recentre.files")
    reaches = [use.localization for use in uses]
    return build_analyser(options, ensemble, reaches, static, centre, libraries.seed)


def _readers(
    ensemble: Ensemble, uses: Sequence[Use], windows: Sequence[Window], seed: int
) -> Iterator[SourceReader]:
    target = Target(
        ensemble.fields,
        {**ensemble.fields, **ensemble.auxiliaries},
        ensemble.space,
        ensemble.timeline.calendar,
        windows[0].time_within if len(windows) == 1 else None,
        (len(ensemble.labels), ensemble.members),
        seed,
    )
    for number, use in enumerate(uses):
        predictors = use.bias.columns(target.space.axes) if use.bias else ()
        yield SourceReader.of(use, target, number, predictors)


def _check_uses(uses: Sequence[Use], options: AnalysisOptions, has_companions: bool) -> None:
    for number, use in enumerate(uses):
        key, is_supplied = f"observations.{number}", use.operator and use.operator.supplied
        if is_supplied and options.timing != "4d":
            cause = f"H comes with {key}, so it cannot be taken at another time"
            raise SettingError("analysis.timing", cause, "Use `4d`.")
        faults = {
            "operator": is_supplied and "the table has no H of them",
            "precipitation": use.precipitation and "their rain can be negative",
            "target": use.target and "candidates are ranked by the members alone",
        }
        for name, fault in faults.items() if has_companions else ():
            if fault:
                cause = f"`getkf` and hybrids take their covariance from other states, and {fault}"
                raise SettingError(f"{key}.{name}", cause, "Keep one of the two.")


def _check_updates(
    uses: Sequence[Use], sources: Sequence[Source], observables: Mapping[str, Field]
) -> None:
    for number, (use, source) in enumerate(zip(uses, sources, strict=True)):
        for word in use.updates if isinstance(use.updates, dict) else ():
            key = f"observations.{number}.updates.{word}"
            if find_field(word, observables, key).name not in source.table.variable:
                raise SettingError(key, "this source does not observe it", "Remove the key.")
