"""The likelihoods whose one parameter is a concentration."""

from gpytorch.constraints import Interval, Positive
from gpytorch.priors import Prior

from ._base import ScalarLikelihood
from ._parameters import Learned, register


class ConcentrationLikelihood(ScalarLikelihood):
    concentration = Learned()

    def __init__(
        self, concentration_prior: Prior | None = None, concentration_constraint: Interval | None = None
    ) -> None:
        super().__init__()
        register(self, "concentration", concentration_constraint or Positive(), concentration_prior)
