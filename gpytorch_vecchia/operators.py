"""The Vecchia precision, its inverse, and the Laplace precision as `linear_operator` operators."""

from .numerics.operators import (
    LaplacePrecisionLinearOperator,
    VecchiaCovarianceLinearOperator,
    VecchiaPrecisionLinearOperator,
)

__all__ = ["LaplacePrecisionLinearOperator", "VecchiaCovarianceLinearOperator", "VecchiaPrecisionLinearOperator"]
