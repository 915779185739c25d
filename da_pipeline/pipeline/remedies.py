"""Setting up what the options ask of `estimation`, for one ensemble and its sources."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from da_pipeline.analysis.analyser import Analyser
from da_pipeline.analysis.variable_localization import exclusions_of
from da_pipeline.ensemble.ensemble import Ensemble
from da_pipeline.errors import SettingError, listed
from da_pipeline.estimation.additive import AdditiveInflation
from da_pipeline.estimation.error_variances import ErrorVariances
from da_pipeline.estimation.inflation import AdaptiveInflation
from da_pipeline.estimation.learning import Learning
from da_pipeline.estimation.model_bias import BiasCorrection, bias_name
from da_pipeline.estimation.observation_bias import ObservationBiases, SourceBias
from da_pipeline.estimation.parameters import Parameters, column_field
from da_pipeline.geometry.fields import Field
from da_pipeline.observations.sources import Source
from da_pipeline.observations.table import Status
from da_pipeline.pipeline.libraries import Libraries
from da_pipeline.recipe.analysis import AnalysisOptions
from da_pipeline.recipe.sources import Use


@dataclass(frozen=True)
class ModelErrorSchemes:
    """Those for an imperfect model."""

    parameters: Parameters
    model_bias: BiasCorrection | None
    additive: AdditiveInflation | None

    @classmethod
    def of(
        cls, options: AnalysisOptions, ensemble: Ensemble, libraries: Libraries
    ) -> "ModelErrorSchemes":
        parameters, bias, additive = Parameters.of(options.parameters, ensemble.fields), None, None
        state = {
            name: one for name, one in ensemble.fields.items() if name not in options.parameters
        }
        if not state:
            cause = "every field is a parameter, so the model has nothing to forecast"
            raise SettingError("analysis.parameters", cause, "Add to `background.variables`.")
        for name in options.parameters.keys() & options.bounds.keys():
            cause = "a parameter has its own bounds"
            raise SettingError(f"analysis.bounds.{name}", cause, "Give it `min` and `max`.")
        if options.model_bias:
            bias = BiasCorrection.of(options.model_bias, state)
            parameters = bias.augmenting(parameters)
        if options.inflation.additive:
            additive = AdditiveInflation.of(
                options.inflation.additive, state, ensemble.size, libraries.whole
            )
        return cls(parameters, bias, additive)

    def extended(
        self,
        analyser: Analyser,
        fields: Mapping[str, Field],
        observables: Mapping[str, Field],
        uses: Sequence[Use],
    ) -> Analyser:
        """With the parameters, and with what the sources say of their errors and their targets."""
        parameters = self.parameters
        exclusions = exclusions_of(
            {**fields, **parameters.hidden}, observables, [use.updates for use in uses]
        )
        for name in parameters.options.keys() & exclusions.keys():
            if {(number, None) for number in range(len(uses))} <= exclusions[name]:
                cause = "no source may update it, so it could never change"
                raise SettingError(
                    f"analysis.parameters.{name}", cause, "Add it to some `updates`."
                )
        for name in self.model_bias.stds if self.model_bias else ():
            exclusions[bias_name(name)] = exclusions[name]
        for use in uses:  # a new quantity is updated by whatever updates a field that it is made of
            inputs = (
                [exclusions[one] for one in use.operator.inputs if one in fields]
                if use.operator
                else []
            )
            if (
                inputs
                and (name := use.variable or "wind_speed") in observables.keys() - fields.keys()
            ):
                exclusions[name] = frozenset.intersection(*inputs)
        return replace(
            analyser,
            limits={
                **analyser.limits,
                **{name: one.limits for name, one in parameters.options.items()},
            },
            exclusions=exclusions,
            correlations={
                n: use.error_correlation for n, use in enumerate(uses) if use.error_correlation
            },
            uninflated=frozenset(parameters.options),
        )


def learning_for(
    options: AnalysisOptions,
    ensemble: Ensemble,
    uses: Sequence[Use],
    names: Sequence[str],
    sources: Sequence[Source],
) -> Learning:
    """With nothing learnt yet."""
    inflation, axes, biases = options.inflation, ensemble.space.axes, []
    for number, (use, source) in enumerate(zip(uses, sources, strict=True)):
        if not use.bias:
            continue
        wanted = use.bias.columns(axes)
        if wanted and (use.superob or source.is_network):
            cause = f"averaged and simulated reports have no column {listed(wanted)}"
            raise SettingError(f"observations.{number}.bias.predictors", cause, "Remove it.")
        teaching = Status.monitored if use.use == "monitor" else Status.assimilated
        columns = {name: one for name, one in source.columns.items() if name in wanted}
        biases.append(SourceBias(use.bias, number, names[number], teaching, columns, axes))
    errors = {n: use.estimate_error for n, use in enumerate(uses) if use.estimate_error}
    adaptive = None
    if inflation.adaptive:
        start = inflation.adaptive.clipped(inflation.variance_factor)
        columns_field = column_field(ensemble.fields, "variance_factor")
        adaptive = AdaptiveInflation(inflation.adaptive, start, columns_field)
    return Learning(
        adaptive,
        ErrorVariances(errors, names) if errors else None,
        ObservationBiases(biases) if biases else None,
        remembers_more=bool(options.model_bias),
    )


def climatologies(
    uses: Sequence[Use], sources: Sequence[Source], libraries: Libraries
) -> dict[int, Ensemble]:
    """By source, for those whose rain has one."""
    found = {}
    for number, (use, source) in enumerate(zip(uses, sources, strict=True)):
        if not (use.precipitation and use.precipitation.climatology):
            continue
        key = f"observations.{number}.precipitation.climatology"
        if use.operator and use.operator.supplied:
            raise SettingError(key, "the table has no H of it", "Remove the key.")
        found[number] = own = libraries.samples(use.precipitation.climatology, key)
        needed = set(source.table.variable[source.table.is_usable]) - source.quantities.keys()
        needed |= set(use.operator.inputs if use.operator else ())
        if missing := needed - {*own.fields, *own.auxiliaries}:
            raise SettingError(key, f"its files lack {listed(sorted(missing))}", "Add to them.")
    return found
