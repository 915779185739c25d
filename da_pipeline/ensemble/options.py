"""The `background` section of a recipe."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from da_pipeline.ensemble.synthetic import Synthetic
from da_pipeline.files.locations import Location
from da_pipeline.geometry.dates import DateText
from da_pipeline.geometry.hints import CoordinateNames
from da_pipeline.options import Names, Number, Options, Positive, Refusal


class Mask(Options):
    """A mask, for files whose unused cells hold numbers rather than missing values."""

    variable: str
    """The mask's name in the members' files."""
    keep: Number
    """Its value in the cells to analyse. The others are missing in the products."""


def _one_or_many(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


class Static(Options):
    """Take the members from the times of one long run, and reuse them for every analysis."""

    start: DateText | None = None
    """The earliest time to draw from. Default: the run's first."""
    end: DateText | None = None
    """The latest. Default: its last."""
    members: Annotated[int, Field(ge=2)] | None = None
    """How many of those times to draw, at random. Default: all."""


class FromModel(Options):
    """Start a cycled run from states of its built-in model, in place of files."""

    members: Annotated[int, Field(ge=2)]
    """How many members."""
    start: Literal["cold", "warm"] = "cold"
    """A cold start knows nothing of the truth. A warm one, in a twin experiment, lies around it."""
    spread: Positive | None = None
    """The spread, as a share of the climate's. Default: 0.1 for a warm start; for a cold one,
    independent states of the climate. Given for a cold start, the members lie around one such
    state, and so are too sure of themselves."""


class Layout(Options):
    """How to read the members."""

    variables: Names | None = None
    """The fields to analyse, by name or standard name. Default: every floating-point field that
    differs between members."""
    members: Names | None = None
    """The labels of the members to use. Default: all."""
    rename: dict[str, str] = {}
    """`{name in the files: new name}`. Every other key uses the new names."""
    units: dict[str, str] = {}
    """`{variable: units}`, for units that the files lack or misstate. No value is converted."""
    coordinates: CoordinateNames = CoordinateNames()
    periodic: Names | None = None
    """The axes of a Cartesian grid that wrap round, one step after their last point."""
    mask: Annotated[list[Mask], BeforeValidator(_one_or_many)] = []
    """One mask, or a list with one for each grid."""
    static: Static | None = None


class Background(Layout, Location):
    """The ensemble before the analysis."""

    synthetic: Synthetic | None = None
    from_model: FromModel | None = None

    @model_validator(mode="after")
    def _check_origin(self) -> Self:
        if len(self.given("files", "url", "synthetic", "from_model")) != 1:
            cause = "the members need exactly one of `files`, `url`, `synthetic` and `from_model`"
            raise Refusal(cause, "Give one, here or through `catalog`.")
        for key in Layout.model_fields:
            if self.from_model and self.differs_from_default(key):
                raise Refusal("with `from_model` no files are read", "Remove the key.", key)
        return self
