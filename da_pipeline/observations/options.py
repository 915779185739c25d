"""The keys of an entry under `observations`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from da_pipeline.files.locations import Location
from da_pipeline.options import Count, Duration, Number, OneOrMany, Options, Positive, Refusal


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
    columns: dict[str, str | None] = {}
    """`{our name: the table's name}`, for columns that are not recognised by name. With `null`,
    a column of that name is passed over."""
    time_format: str | None = None
    """A `strptime` format, for dates that do not begin with the year, as in `"%d/%m/%Y %H:%M"`."""
    missing_values: Annotated[list[Number], OneOrMany] = [
        -999,
        -999.9,
        -9999,
        -9999.9,
        -32767,
        -99999,
        -888888,
        1e20,
        1e30,
        1e35,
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
    """Where a twin experiment observes its truth, with noise of `error_std`."""

    stations: Count | None = None
    """So many stations, at random places that stay the same through the run."""
    every: Count | None = None
    """Every nth grid point, along each axis."""
    like_table: Literal[True] | None = None
    """The places, times and errors of the source's `files`. Their values are not read."""
    levels: Annotated[list[Number], Field(min_length=1), OneOrMany] | None = None
    """The levels observed, in the units of the field's level coordinate. Default: all."""
    interval: Duration | None = None
    """Observe this often throughout the window. Default: once, at the analysis time."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.given("stations", "every", "like_table")) != 1:
            cause = "a network needs exactly one of `stations`, `every` and `like_table`"
            raise Refusal(cause, "Give one.")
        for key in self.given("levels", "interval") if self.like_table else []:
            raise Refusal("the table says where and when", "Remove the key.", key)
        if self.interval is not None and self.interval.total_seconds() < 1:
            raise Refusal("it must be at least a second", "Write it as in 3h.", "interval")
        return self


class Origin(Reading, Location):
    """A source of observations."""

    simulate: Network | None = None

    @property
    def has_table(self) -> bool:
        return not self.simulate or bool(self.simulate.like_table)

    @model_validator(mode="after")
    def _check_origin(self) -> Self:
        if self.has_table and not self.given("files", "url"):
            cause = "nothing says where the table is"
            raise Refusal(cause, "Give `files` or `url`, here or through `catalog`.")
        if self.has_table:
            return self
        for key in ("files", "url", "columns", "time_format", "missing_values", "units"):
            if self.differs_from_default(key):
                raise Refusal("this network reads no table", "Remove the key.", key)
        if not isinstance(self.error_std, float):
            raise Refusal("the noise needs one `error_std`", "Give a number.", "error_std")
        return self
