"""What a model is made of, whether a formula says it or the columns' roles do."""

from dataclasses import dataclass
from typing import Any

# The position of a column, or from a formula the text of an expression
Source = int | str


@dataclass(frozen=True)
class Term:
    name: str  # As tables and messages call it


@dataclass(frozen=True)
class Field(Term):
    """A Matérn field, or the user's kernel, on `coordinates` that share a unit and on other `inputs`.

    Attributes:
        indicators: columns of labels whose levels are inputs too.
        by, ar1, slope: a field for each level, one that persists in time, or a slope that varies.
    """

    coordinates: tuple[Source, ...]
    inputs: tuple[Source, ...] = ()
    indicators: tuple[Source, ...] = ()
    nu: float = 1.5
    anisotropic: bool = False
    sphere: bool = False
    by: Source | None = None
    ar1: Source | None = None
    slope: Source | None = None
    kernel: Any = None


@dataclass(frozen=True)
class Smooth(Term):
    """A field on one covariate. Unless it has a `period`, the covariate is among the fixed effects too.

    With a `slope`, the curve multiplies that number, which joins the fixed effects in the covariate's place.
    """

    covariate: Source
    by: Source | None = None
    period: float | None = None
    slope: Source | None = None


@dataclass(frozen=True)
class Group(Term):
    """An intercept for each combination of the `factors`, or the effects that a formula lists."""

    factors: tuple[Source, ...]
    effects: str | None = None
    correlated: bool = True
    missing_is_level: bool = False


@dataclass(frozen=True)
class Levels(Group):
    """A fixed effect of so many levels that it is kept sparse.

    Attributes:
        label: the name of a level's row in the table, given the term's and the level.
        is_absolute: whether it stands in for the intercept, so that its rows are no contrasts with the first.
    """

    label: str = "{}[{}]"
    is_absolute: bool = False


@dataclass(frozen=True)
class Areal(Term):
    area: Source


@dataclass(frozen=True)
class Predictor:
    """One latent function.

    Attributes:
        fixed: columns with a slope or an effect for each level, or a formula of such.
        gaps: columns that get an effect of being missing.
    """

    terms: tuple[Term, ...]
    fixed: tuple[int, ...] | str
    offsets: tuple[Source, ...]
    intercept: bool = True
    gaps: tuple[int, ...] = ()
