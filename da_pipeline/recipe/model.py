"""The recipe: the options of the layers below, composed."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from dask.utils import parse_bytes
from pydantic import BeforeValidator, Field, model_validator

from da_pipeline.analysis.localization import Reach
from da_pipeline.analysis.options import Filter
from da_pipeline.ensemble.options import Background
from da_pipeline.errors import SettingError
from da_pipeline.estimation.error_variances import ErrorEstimation
from da_pipeline.estimation.inflation import AnyInflation
from da_pipeline.estimation.model_bias import ModelBias
from da_pipeline.estimation.observation_bias import ObservationBias
from da_pipeline.estimation.parameters import Parameter
from da_pipeline.files.locations import Library
from da_pipeline.geometry.windows import Schedule
from da_pipeline.models.options import ModelOptions
from da_pipeline.observations.options import Origin, Reading
from da_pipeline.observations.screening import Screening
from da_pipeline.options import (
    Count,
    Fraction,
    Names,
    Number,
    OneOrMany,
    Options,
    PathText,
    Refusal,
    Switch,
)
from da_pipeline.products.options import Storage

QUEUES = ("slurm", "pbs")


class Use(Reading):
    """What a source says besides where its table is."""

    localization: Reach | None = None
    updates: dict[str, Names] | Names | None = None
    """The only fields and parameters that these observations may update, as one list or as
    `{variable observed: list}`. Default: all."""
    estimate_error: Annotated[ErrorEstimation | None, Switch] = None
    bias: Annotated[ObservationBias | None, Switch] = None
    unbiased: bool = False
    """This source anchors the estimates of the others' `bias`."""

    @model_validator(mode="after")
    def _check_estimates(self) -> Self:
        for key in ("updates", "estimate_error", "unbiased") if self.use == "monitor" else ():
            if getattr(self, key):
                raise Refusal("a monitored source updates nothing", "Remove the key.", key)
        for key in self.given("estimate_error", "bias") if self.precipitation else ():
            cause = (
                "this estimate takes errors to be Gaussian and additive, and those of rain are not"
            )
            raise Refusal(cause, f"Keep one of `{key}` and `precipitation`.", key)
        if self.bias and self.unbiased:
            raise Refusal("an anchor has no bias to estimate", "Keep one of the two.", "unbiased")
        if self.bias and self.superob and self.bias.by == "station":
            raise Refusal("a superobservation belongs to no station", "Use `thin`.", "superob")
        return self

    def learning_keys(self) -> list[str]:
        """Those of the options given that learn from one window to the next."""
        return [key for key in ("estimate_error", "bias", "unbiased") if getattr(self, key)]


class Source(Use, Origin):
    """A list of sources, each a table of observations."""


class Iteration(Options):
    """Analysing each window more than once. Inflation acts in the first pass alone."""

    max_passes: Annotated[int, Field(ge=2)] = 3
    """The most analyses of one window."""
    min_gain: Number = 0.01
    """Stop, and keep the last analysis, once a new forecast lowers the mean squared departure by
    no more than this share."""


class RunningInPlace(Iteration):
    """Forecast the whole ensemble again from its smoothed start, and analyse again."""

    max_passes: Annotated[int, Field(ge=2)] = 10
    """The most analyses of one window."""
    min_gain: Number = 0.05
    """Stop, and keep the last analysis, once a new forecast lowers the mean squared departure by
    no more than this share."""
    perturbation: Fraction = 0.01
    """Noise added to the smoothed members before each forecast, as a share of their spread."""


class OuterLoop(Iteration):
    """Forecast only the smoothed mean again, centre the analysis on that, and analyse again."""


class AnalysisOptions(Filter, Schedule):
    """When and how to analyse. These are also the keywords of `assimilate`."""

    inflation: AnyInflation = AnyInflation()
    timing: Literal["4d", "fgat", "3d"] = "4d"
    """With `4d`, H takes the members at the observation's time. With `fgat` it takes the mean then
    and the perturbations at the analysis time. With `3d` it takes both at the analysis time."""
    screening: Screening = Screening()
    smoother: bool = False
    """In a cycled run, also write the state at the previous analysis time, as these observations
    correct it."""
    running_in_place: RunningInPlace | None = None
    outer_loop: OuterLoop | None = None
    incremental_update: bool = False
    """In a cycled run, forecast again while adding the increments in equal parts, one at each
    `model.step`. The state that this reaches is the analysis."""
    model_bias: ModelBias | None = None
    parameters: dict[Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")], Parameter] = {}

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        if self.running_in_place and self.outer_loop:
            cause = "running in place moves the mean as the outer loop does, and more"
            raise Refusal(cause, "Keep one of them.", "outer_loop")
        if self.incremental_update and self.rotate:
            cause = "a rotation makes each member's increment as large as the spread"
            raise Refusal(cause, "Keep one of `rotate` and `incremental_update`.", "rotate")
        return self

    def cycling_keys(self) -> list[str]:
        """Those of the options given that need a model."""
        keys = ("smoother", "running_in_place", "outer_loop", "incremental_update")
        return [key for key in (*keys, "model_bias", "parameters") if getattr(self, key)]


class Twin(Options):
    """An experiment with a known truth, which sources observe and errors are measured from."""

    truth_member: str | None = None
    """The label of the member that is the truth, or that a nature run starts from. It is left out
    of the background. With `from_model` the truth is a state of its own, and with `static` it is
    the long run."""
    model: ModelOptions | None = None
    """The nature run's model, if it is not the forecast model."""
    spin_up: Annotated[int, Field(ge=0)] = 0
    """How many analyses to leave out of the errors."""


class Compute(Options):
    """Where the work is done. No setting here changes the result, beyond rounding."""

    scheduler: str | None = None
    """`threads`, `processes`, `local` for a Dask cluster on this machine, `slurm`, `pbs`, or the
    address of a running scheduler. Default: the active `distributed.Client`, else `threads`."""
    workers: Count | None = None
    """How many threads or processes. Default: one for each core."""
    memory: str | None = None
    """What all the workers together may use, as in `8GB`. It sets the size of the chunks.
    Default: 1 GB for each."""
    chunks: dict[str, Count] | None = None
    """Points in a chunk along the grid's dimensions, as in `{y: 40, x: 40}`. Default: chosen from
    the files' own chunks and the memory."""
    jobs: dict[str, Any] = {}
    """For `slurm` and `pbs`: dask-jobqueue's settings for one job, such as `cores`, `memory`,
    `walltime`, `queue` and `account`."""

    @property
    def memory_bytes(self) -> int:
        return parse_bytes(self.memory) if self.memory else 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.memory is not None and not (
            re.fullmatch(r"(?i)\d+(\.\d+)? ?[MGT]i?B", self.memory) and self.memory_bytes
        ):
            raise Refusal(
                f"'{self.memory}' is no amount of memory", "Write it as in 8GB.", "memory"
            )
        if bool(self.jobs) != (self.scheduler in QUEUES):
            raise Refusal(
                "`jobs` and `scheduler: slurm` or `pbs` go together", "Give both.", "jobs"
            )
        if self.scheduler in QUEUES and not self.workers:
            raise Refusal("a queue must be told how many to start", "Add it.", "workers")
        if self.scheduler in (None, "threads", "processes", "local", *QUEUES):
            return self
        if ":" not in str(self.scheduler):
            remedy = "Give threads, processes, local, slurm, pbs, or tcp://HOST:PORT."
            raise Refusal(f"'{self.scheduler}' is not a scheduler", remedy, "scheduler")
        if self.workers:
            raise Refusal("a running cluster has its own workers", "Remove the key.", "workers")
        return self


class Output(Storage):
    """Where the products go."""

    path: PathText | None = None
    """The folder. Default: `out/NAME`, after the recipe's name."""
    times_per_file: Count | None = None
    """How many analysis times share a file, and so a checkpoint. Default: 1, or 250 in a run of
    over 250 analyses of under 100 kB each."""


def _as_sources(value: Any) -> Any:
    if isinstance(value, dict):
        raise Refusal("this is a list of sources", "Begin each source with a dash.")
    return value


class Recipe(Options):
    title: str = "Ensemble reanalysis"
    """Goes into every product."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Every random draw derives from it."""
    catalogs: Annotated[list[PathText], OneOrMany] = []
    """Your own catalog files, searched before the shipped ones."""
    background: Background
    observations: Annotated[list[Source], Field(min_length=1), BeforeValidator(_as_sources)]
    model: ModelOptions | None = None
    twin: Twin | None = None
    analysis: AnalysisOptions = AnalysisOptions()
    compute: Compute = Compute()
    output: Output = Output()

    @model_validator(mode="after")
    def _check_twin(self) -> Self:
        background, twin = self.background, self.twin
        needing = [
            f"observations.{n}.simulate" for n, one in enumerate(self.observations) if one.simulate
        ]
        if background.from_model and background.from_model.start == "warm":
            needing.append("background.from_model.start")
        if needing and not twin:
            raise Refusal("this needs a truth", "Add a `twin` section.", needing[0])
        has_own_truth = bool(background.from_model or background.static)
        if twin and twin.truth_member is None and not has_own_truth:
            raise Refusal("nothing says which member is the truth", "Add it.", "twin.truth_member")
        if twin and twin.truth_member is not None and has_own_truth:
            raise Refusal(
                "this background has its own truth", "Remove the key.", "twin.truth_member"
            )
        return self

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        needing = [f"analysis.{key}" for key in self.analysis.cycling_keys()]
        needing += ["twin.model"] if self.twin and self.twin.model else []
        if needing and not self.model:
            raise Refusal("this is for cycled runs", "Add a `model` section.", needing[0])
        if self.background.from_model and not (self.model and self.model.name):
            raise Refusal(
                "this needs a built-in model", "Give `model.name`.", "background.from_model"
            )
        if (
            self.background.from_model
            and self.twin
            and self.twin.model
            and not self.twin.model.name
        ):
            raise Refusal("`from_model` needs a built-in truth", "Give `name`.", "twin.model")
        for number, source in enumerate(self.observations):
            if self.model and source.operator and source.operator.supplied:
                cause = "H cannot come with the observations for forecasts that are yet to be made"
                raise Refusal(cause, "Use another operator.", f"observations.{number}.operator")
        if self.model and self.background.static:
            cause = "a static ensemble is reused as it is, and never forecast"
            raise Refusal(cause, "Keep one of `model` and `static`.", "background.static")
        return self

    @model_validator(mode="after")
    def _check_estimates(self) -> Self:
        biased, anchors = (
            [
                f"observations.{n}.{key}"
                for n, one in enumerate(self.observations)
                if getattr(one, key)
            ]
            for key in ("bias", "unbiased")
        )
        if biased and not anchors:
            cause = "with no anchor, the analysis and the biases can drift together"
            raise Refusal(cause, "Give `unbiased: true` to a source that you trust.", biased[0])
        if anchors and not biased:
            raise Refusal("no source has a `bias` to anchor", "Remove the key.", anchors[0])
        for key, library in self.libraries.items():
            if library.from_model and not (self.model and self.model.name):
                raise Refusal("this needs a built-in model", "Give `files`.", f"{key}.from_model")
        training = self.analysis.model_bias and self.analysis.model_bias.training
        if training and training.cycles and not (self.twin and self.background.from_model):
            key = "analysis.model_bias.training.cycles"
            raise Refusal("this needs a twin with `from_model`", "Give files.", key)
        is_truths = self.twin and not self.twin.model
        for name in self.analysis.parameters if self.model and not is_truths else ():
            if self.model and name in self.model.parameters:
                cause = "the estimate would take its place"
                raise Refusal(
                    cause, "Give it as the estimate's `start`.", f"model.parameters.{name}"
                )
        return self

    @property
    def libraries(self) -> dict[str, Library]:
        """Every other set of states that the recipe reads, by its key."""
        additive, bias = self.analysis.inflation.additive, self.analysis.model_bias
        found = {"analysis.inflation.additive.library": additive.library if additive else None}
        for n, source in enumerate(self.observations):
            if source.precipitation:
                found[f"observations.{n}.precipitation.climatology"] = (
                    source.precipitation.climatology
                )
        for key in ("forecasts", "references") if bias and bias.training else ():
            if bias and (files := getattr(bias.training, key)):
                found[f"analysis.model_bias.training.{key}"] = Library.model_construct(files=files)
        return {key: one for key, one in found.items() if one}

    @property
    def source_names(self) -> list[str]:
        return source_names([(one.name, _default_name(one)) for one in self.observations])


def _default_name(source: Source) -> str:
    stem = Path((source.files or source.url or ["simulated"])[0]).stem
    return source.catalog or ("observations" if set(stem) & set("*?[{") else stem)


def source_names(sources: list[tuple[str | None, str]]) -> list[str]:
    """From each source's given and default name to distinct names."""
    given = [name for name, _ in sources]
    names: list[str] = []
    for number, (name, default) in enumerate(sources):
        if name and name in names:
            cause = f"two sources are called '{name}'"
            raise SettingError(f"observations.{number}.name", cause, "Rename one.")
        names.append(name or (f"{default}-{number}" if default in [*given, *names] else default))
    return names
