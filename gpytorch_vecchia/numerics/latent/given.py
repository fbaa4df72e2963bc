"""A design without a kernel, for rows whose prior covariance is given as a matrix."""

from torch import Tensor

from .design import Design
from .whole import Precision


class GivenDesign(Design):
    """f = mean + Uc, with the (n, c, k) `columns` as U."""

    def __init__(self, columns: Tensor) -> None:
        self._columns: Tensor = columns
        self.by_output, self.integrated, self.pinned, self._released, self._head = None, None, None, None, 0

    def precision(self) -> tuple[Precision, list[float]]:
        return Precision(None, self._columns.new_ones(self._columns.shape[2])), []

    def prior_variances(self) -> Tensor:
        return self._columns.square().sum(2)
