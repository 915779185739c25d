"""The `model` section of a recipe."""

from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from da_pipeline.files.code import FunctionName
from da_pipeline.options import Duration, OneOrMany, Options, PathText, Refusal, folders

_OF_PROGRAMS = ("input", "output", "history", "links", "time_limit", "retries")


class ModelOptions(Options):
    """The forecast model that carries each analysis to the next. With one, the run is cycled."""

    name: Literal["lorenz63", "lorenz96", "quasigeostrophic", "speedy"] | None = None
    """A built-in model."""
    python: FunctionName | None = None
    """Your function, as `file.py:function` or `package.module:function`."""
    command: Annotated[list[str], Field(min_length=1)] | None = None
    """Your program and its arguments, with placeholders such as `{input}`. There is no shell."""
    parameters: dict[str, Any] = {}
    """Settings of a built-in model, keywords of your function, or placeholders of your command."""
    step: Duration | None = None
    """How often the forecast is kept, for H to interpolate between. Default: a built-in model's
    time step, else only at the analysis times and the window's end."""
    input: str = "input.nc"
    """The restart file that your program reads, in its working folder."""
    output: str = "output.nc"
    """The restart file that it leaves there. This may be a glob, and may hold placeholders."""
    history: str | None = None
    """A glob for files in which it leaves the fields at every `step`. Without this, the program
    is started once for each step."""
    links: Annotated[list[PathText], OneOrMany] = []
    """Files or folders to link into each working folder, such as namelists."""
    time_limit: Duration | None = None
    """How long one start of the program may take. Default: no limit."""
    retries: Annotated[int, Field(ge=0)] = 0
    """How many more times to start a member that failed."""

    @field_validator("command")
    @classmethod
    def _locate_command(cls, command: list[str] | None, info: ValidationInfo) -> list[str] | None:
        """The program runs elsewhere, so paths from the recipe are made absolute."""
        if command is None:
            return None
        escaped = str(folders(info).recipe).replace("{", "{{").replace("}", "}}")
        return [one.replace("{recipe_folder}", escaped) for one in command]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.given("name", "python", "command")) != 1:
            raise Refusal(
                "a model needs exactly one of `name`, `python` and `command`", "Give one."
            )
        for key in _OF_PROGRAMS:
            if not self.command and self.differs_from_default(key):
                raise Refusal("this is only for a `command`", "Remove the key.", key)
        for key in self.given("step", "time_limit"):
            if getattr(self, key) <= timedelta(0):
                raise Refusal("it must be above zero", "Write it as in 1h.", key)
        for key in self.given("input", "output", "history"):
            if getattr(self, key).startswith("/") or ".." in getattr(self, key).split("/"):
                raise Refusal("it must lie within the working folder", "Give a plain name.", key)
        return self
