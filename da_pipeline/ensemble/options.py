"""The `background` section of a recipe."""

from typing import Self

from pydantic import model_validator

from da_pipeline.ensemble.synthetic import Synthetic
from da_pipeline.files.locations import Location
from da_pipeline.geometry.hints import CoordinateNames
from da_pipeline.options import Names, Number, Options, Refusal


class Mask(Options):
    """A mask, for files whose unused cells hold numbers rather than missing values."""

    variable: str
    """The mask's name in the members' files."""
    keep: Number
    """Its value in the cells to analyse. The others are missing in the products."""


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
    mask: Mask | None = None


class Background(Layout, Location):
    """The ensemble before the analysis."""

    synthetic: Synthetic | None = None

    @model_validator(mode="after")
    def _check_origin(self) -> Self:
        if len(self.given("files", "url", "synthetic")) != 1:
            cause = "the members need exactly one of `files`, `url` and `synthetic`"
            raise Refusal(cause, "Give one, here or through `catalog`.")
        return self
