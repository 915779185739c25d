"""The keys of an entry under `observations`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from da_pipeline.files.locations import Location
from da_pipeline.options import Count, Number, OneOrMany, Options, Positive, Refusal


class Withholding(Options):
    """Rows to monitor instead of assimilating, as an independent check."""

    every: Annotated[int, Field(ge=2)]
    """Withhold rows 0, n, 2n, … of the source."""


class Reading(Options):
    """How to read and use a table."""

    name: str | None = None
    """The source's name in the feedback and the summary. Default: its first file's name."""
    variable: str | None = None
    """The field observed, by name or standard name. Default: the `variable` column, else the only
    field. Beside such a column, it selects that field's rows."""
    columns: dict[str, str] = {}
    """`{our name: the table's name}`, for columns that are not recognised by name."""
    time_format: str | None = None
    """A `strptime` format, for dates that do not begin with the year, as in `"%d/%m/%Y %H:%M"`."""
    missing_values: Annotated[list[Number], OneOrMany] = [
        -999,
        -999.9,
        -9999,
        -9999.9,
        -99999,
        -888888,
    ]
    """Numbers that stand for a missing value, in any column but an axis of a Cartesian grid."""
    units: str | None = None
    """Of the values and their errors. Default: the table's, else the field's."""
    error_std: Positive | dict[str, Positive] | None = None
    """The error's standard deviation, or one for each variable. It takes the place of an
    `error_std` column."""
    use: Literal["assimilate", "monitor"] = "assimilate"
    """Monitored observations are compared with background and analysis, and never assimilated."""
    withhold: Withholding | None = None

    @model_validator(mode="after")
    def _check_withholding(self) -> Self:
        if self.withhold and self.use == "monitor":
            cause = "a monitored source is withheld whole"
            raise Refusal(cause, "Remove `withhold` or `use: monitor`.", "withhold")
        return self


class Network(Options):
    """Where a twin experiment observes its truth, with noise of `error_std`, in place of files."""

    stations: Count
    """How many stations, at random places that stay the same through the run."""
    levels: Annotated[list[Number], Field(min_length=1), OneOrMany] | None = None
    """The levels observed, in the units of the field's level coordinate. Default: all."""


class Origin(Reading, Location):
    """A source of observations."""

    simulate: Network | None = None

    @model_validator(mode="after")
    def _check_origin(self) -> Self:
        if len(self.given("files", "url", "simulate")) != 1:
            cause = "a source needs exactly one of `files`, `url` and `simulate`"
            raise Refusal(cause, "Give one, here or through `catalog`.")
        if self.simulate:
            for key in ("columns", "time_format", "missing_values", "units"):
                if getattr(self, key) != type(self).model_fields[key].default:
                    raise Refusal("a simulated source reads no table", "Remove the key.", key)
            if not isinstance(self.error_std, float):
                raise Refusal("the noise needs one `error_std`", "Give a number.", "error_std")
        return self
