"""What a model is made of, whether a formula says it or the columns' roles do. Each kind of term has a file."""
# ruff: noqa: F401

from .areal import Areal
from .base import Context, Predictor, Roles, Row, Term
from .call import Call
from .field import Field
from .group import Group, groups_of
from .levels import Levels, has_many_levels, sparse_levels
from .series import Series
from .smooth import Smooth
from .surface import Surface
from .walk import Walk

CALLS: dict[str, type[Term]] = {"s": Smooth, "te": Surface, "field": Field, "areal": Areal, "ar1": Series, "rw": Walk}
