"""scikit-learn estimators. Pickles name the classes in this package by module, so they must stay where they are."""

from .classifier import VecchiaGPClassifier
from .priors import PCRangePrior, PCSdPrior
from .regressor import VecchiaGPRegressor

__all__ = ["PCRangePrior", "PCSdPrior", "VecchiaGPClassifier", "VecchiaGPRegressor"]
