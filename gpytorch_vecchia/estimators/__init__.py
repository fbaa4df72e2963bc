"""scikit-learn estimators. Pickles name the classes in this package by module, so they must stay where they are."""

from .classifier import VecchiaGPClassifier
from .regressor import VecchiaGPRegressor

__all__ = ["VecchiaGPClassifier", "VecchiaGPRegressor"]
