"""The recipe: the options of the layers below, composed."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from da_pipeline.analysis.localization import Reach
from da_pipeline.analysis.options import Filter
from da_pipeline.ensemble.options import Background
from da_pipeline.errors import SettingError
from da_pipeline.geometry.windows import Schedule
from da_pipeline.observations.options import Origin, Reading
from da_pipeline.observations.screening import Screening
from da_pipeline.options import Count, OneOrMany, Options, PathText, Refusal


class Use(Reading):
    """What a source says besides where its table is."""

    localization: Reach | None = None


class Source(Use, Origin):
    """A list of sources, each a table of observations."""


class AnalysisOptions(Filter, Schedule):
    """When and how to analyse. These are also the keywords of `assimilate`."""

    timing: Literal["4d"] = "4d"
    """Each observation is compared with the background at its own time."""
    screening: Screening = Screening()


class Twin(Options):
    """An experiment with a known truth, which sources observe and errors are measured from."""

    truth_member: str
    """The label of the member that is the truth. It is left out of the background."""


class Compute(Options):
    """Where the work is done. No setting here changes the result, beyond rounding."""

    scheduler: str | None = None
    """`threads`, `processes`, or a Dask scheduler's address. Default: the active
    `distributed.Client`, else `threads`."""
    workers: Count | None = None
    """How many threads or processes. Default: one for each core."""
    chunks: dict[str, Count] | None = None
    """Points in a chunk along the grid's dimensions, as in `{y: 40, x: 40}`. Default: chosen from
    the size of the fields and the memory."""

    @model_validator(mode="after")
    def _check_scheduler(self) -> Self:
        if self.scheduler in (None, "threads", "processes"):
            return self
        if ":" not in str(self.scheduler):
            cause = f"'{self.scheduler}' is not a scheduler"
            raise Refusal(cause, "Give threads, processes, or tcp://HOST:PORT.", "scheduler")
        if self.workers:
            raise Refusal("a running cluster has its own workers", "Remove the key.", "workers")
        return self


class Output(Options):
    """Where the products go."""

    path: PathText | None = None
    """The folder. Default: `out/NAME`, after the recipe's name."""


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
    twin: Twin | None = None
    analysis: AnalysisOptions = AnalysisOptions()
    compute: Compute = Compute()
    output: Output = Output()

    @model_validator(mode="after")
    def _check_sources(self) -> Self:
        for number, source in enumerate(self.observations):
            if source.simulate and not self.twin:
                key = f"observations.{number}.simulate"
                raise Refusal("there is no truth to observe", "Add a `twin` section.", key)
        return self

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
