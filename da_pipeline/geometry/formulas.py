"""Levels that differ from column to column, as CF's `formula_terms` or a recipe defines them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Self

from pydantic import model_validator

from da_pipeline import units
from da_pipeline.expressions import Expression, names_in
from da_pipeline.geometry.hints import Finder
from da_pipeline.options import Options, Refusal

_STRETCHING = "((1-b)*sinh(a*s)/sinh(a) + b*(tanh(a*(s+0.5))/(2*tanh(0.5*a)) - 0.5))"
_SIGMA_PART = "eta + sigma*(minimum(depth_c, depth) + eta)"
_SPLIT = "(0.5*(z1+z2) + 0.5*(z1-z2)*tanh(2*a/(z1-z2)*(depth-href)))"

# CF's appendix D. Terms that a file leaves out are zero.
_CF = {
    "atmosphere_ln_pressure_coordinate": "p0*exp(-lev)",
    "atmosphere_sigma_coordinate": "ptop + sigma*(ps - ptop)",
    "atmosphere_hybrid_sigma_pressure_coordinate": "ap + a*p0 + b*ps",
    "atmosphere_hybrid_height_coordinate": "a + b*orog",
    "atmosphere_sleve_coordinate": "a*ztop + b1*zsurf1 + b2*zsurf2",
    "ocean_sigma_coordinate": "eta + sigma*(depth + eta)",
    "ocean_s_coordinate": f"eta*(1+s) + depth_c*s + (depth-depth_c)*{_STRETCHING}",
    "ocean_s_coordinate_g1": "(depth_c*s + (depth-depth_c)*C)*(1 + eta/depth) + eta",
    "ocean_s_coordinate_g2": "eta + (eta+depth)*(depth_c*s + depth*C)/(depth_c+depth)",
    "ocean_sigma_z_coordinate": f"where(zlev == zlev, zlev, {_SIGMA_PART})",
    # With positive terms, CF's formula gives depths. The sign makes heights of them.
    "ocean_double_sigma_coordinate": (
        f"-where(_k <= k_c, sigma*{_SPLIT}, {_SPLIT} + (sigma-1)*(depth-{_SPLIT}))"
    ),
}
# Before CF 1.9, a count said which levels were which, and `zlev` had values at all of them.
_OLDER_SIGMA_Z = f"where(_k > nsigma, zlev, {_SIGMA_PART})"
LEVEL_NUMBER = "_k"  # counted from 1

Role = Literal["pressure", "height", "depth"]


class LevelDefinition(Options):
    """Where the levels along this dimension are: an expression in the files' variables, such as
    `P + PB`. Its terms are converted to Pa and m. They may lie on a staggered grid or levels."""

    pressure: Expression | None = None
    """In Pa."""
    height: Expression | None = None
    """In m, upwards."""
    depth: Expression | None = None
    """In m, downwards."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.given("pressure", "height", "depth")) != 1:
            raise Refusal("give exactly one of `pressure`, `height` and `depth`", "Choose one.")
        return self


@dataclass(frozen=True)
class Formula:
    """Gives pressure in Pa, or height in m."""

    expression: str
    terms: Mapping[str, tuple[str, float]]  # symbol: its variable, and the factor to Pa or m
    role: Role  # `depth` for levels in the sea, though the formula still gives heights

    @classmethod
    def of(
        cls, expression: str, variables: Mapping[str, str], role: Role, finder: Finder
    ) -> "Formula":
        def factor(name: str) -> float:
            unit = finder.attribute(name, "units") if name in finder.known else ""
            return units.scale_to(unit, "Pa" if role == "pressure" else "m") or 1.0

        return cls(
            expression, {symbol: (name, factor(name)) for symbol, name in variables.items()}, role
        )

    @property
    def variables(self) -> list[str]:
        return [name for name, _ in self.terms.values()]


def defined_formula(definition: LevelDefinition, finder: Finder) -> Formula:
    role: Role = "pressure" if definition.pressure else "height" if definition.height else "depth"
    text = getattr(definition, role)
    return Formula.of(
        f"-({text})" if role == "depth" else text,
        {name: name for name in names_in(text)},
        role,
        finder,
    )


def parse_terms(text: str) -> dict[str, str]:
    return dict(re.findall(r"(\w+)\s*:\s*(\S+)", text))


def cf_formula(coordinate: str, finder: Finder) -> Formula | None:
    """The formula of a coordinate with `formula_terms`, if it is one of CF's."""
    terms = {
        term.lower(): name
        for term, name in parse_terms(finder.attribute(coordinate, "formula_terms")).items()
    }
    kind = finder.attribute(coordinate, "standard_name").lower()
    if kind not in _CF:  # the terms tell most kinds apart
        kinds = [
            name
            for name, text in _CF.items()
            if set(terms) <= {one.lower() for one in names_in(text)}
        ]
        kind = kinds[0] if len(kinds) == 1 else ""
    if not (terms and kind):
        return None
    is_counted = (
        "nsigma" in terms
        and terms.get("zlev") in finder.known
        and not finder.variable(terms["zlev"]).isnull().any()
    )
    text = _OLDER_SIGMA_Z if is_counted else _CF[kind]
    variables = {
        symbol: terms[symbol.lower()] for symbol in names_in(text) if symbol.lower() in terms
    }
    role: Role = (
        "depth"
        if kind.startswith("ocean")
        else "height"
        if "height" in kind or "sleve" in kind
        else "pressure"
    )
    return Formula.of(text, variables, role, finder)
