"""linear_operator's own test case, whole."""

import unittest

import pytest
import torch
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase

from gpytorch_vecchia.operators import LaplacePrecisionLinearOperator, VecchiaPrecisionLinearOperator
from tests.models import matern
from tests.reference import dense_matrix

# The case compares dense results of different construction, and sometimes jitters them on the way.
pytestmark = pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")


def precision():
    x = torch.rand(7, 2, generator=torch.Generator().manual_seed(1))
    return VecchiaPrecisionLinearOperator.from_kernel(matern(0.2, 0.5), x, 4).detach()


def dense_precision(operator):
    order = operator.frame.positions
    return dense_matrix(operator._factor)[order][:, order]


class Contract(LinearOperatorTestCase):
    seed = 0
    should_test_sample = True
    should_call_cg = False  # Solves are exact, or use our CG through the `_solve` hook.
    should_call_lanczos = False  # Roots are exact.


class TestPrecision(Contract, unittest.TestCase):
    def create_linear_op(self):
        return precision()

    def evaluate_linear_op(self, operator):
        return dense_precision(operator).to(operator.dtype)


class TestCovariance(Contract, unittest.TestCase):
    def create_linear_op(self):
        return precision().inverse()

    def evaluate_linear_op(self, operator):
        return dense_precision(operator).inverse().contiguous().to(operator.dtype)


class TestLaplacePrecision(Contract, unittest.TestCase):
    def create_linear_op(self):
        return LaplacePrecisionLinearOperator(precision(), torch.tensor([0.5, 0.0, 2.0, 1.0, 0.1, 3.0, 0.7]))

    def evaluate_linear_op(self, operator):
        return (dense_precision(operator.precision) + operator.weights.diag()).to(operator.dtype)
