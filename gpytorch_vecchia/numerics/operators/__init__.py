"""The Vecchia precision, its inverse, and the Laplace precision as `linear_operator` operators."""

from .laplace_precision import LaplacePrecisionLinearOperator
from .vecchia import VecchiaCovarianceLinearOperator, VecchiaPrecisionLinearOperator

__all__ = ["LaplacePrecisionLinearOperator", "VecchiaCovarianceLinearOperator", "VecchiaPrecisionLinearOperator"]
