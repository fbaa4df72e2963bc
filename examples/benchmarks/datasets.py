"""Five public data sets, their test rows and their models. Coordinates and covariates stay in their raw units."""

from dataclasses import dataclass
from pathlib import Path

import gpytorch
import pandas as pd
import torch

from examples.common import SpatialGP, matern
from gpytorch_vecchia import likelihoods

LIKELIHOODS = {
    "gamma": likelihoods.GammaLikelihood,
    "bernoulli_logit": likelihoods.BernoulliLogitLikelihood,
    "poisson": likelihoods.PoissonLogLinkLikelihood,
    "gaussian": gpytorch.likelihoods.GaussianLikelihood,
}

# name: coordinates, covariates, target, family, Matérn smoothness, and the stride of the test rows or their column
SETS = {
    "modis_water_vapor": (["x", "y"], ["x", "y"], "vapor", "gamma", 1.5, 2),
    "lucas_house": (["x", "y"], [], "price", "gamma", 1.5, 5),
    "mi_hemlock": (["x", "y"], ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"], "TSCA", "bernoulli_logit", 1.5, 5),
    "bei_counts": (["x", "y"], ["elev", "grad"], "count", "poisson", 1.5, 5),
    "heaton_satellite": (["lon", "lat"], ["lon", "lat"], "temp", "gaussian", 0.5, "is_test"),
}


@dataclass
class DataSet:
    """The first two columns of the inputs are coordinates, and the rest covariates."""

    family: str
    nu: float
    x: torch.Tensor
    y: torch.Tensor
    x_test: torch.Tensor
    y_test: torch.Tensor

    def model(self, kernel=None, **options):
        """At GPyTorch's default parameters."""
        torch.manual_seed(0)
        covariates = self.x.shape[1] - 2
        mean = gpytorch.means.LinearMean(covariates) if covariates else gpytorch.means.ConstantMean()
        kernel = kernel or matern(nu=self.nu, active_dims=[0, 1])
        return SpatialGP(self.x, self.y, LIKELIHOODS[self.family](), kernel, mean, slice(2, None), **options).double()


def load(folder, name, thin=1):
    """Read `name`.csv.gz from `folder`, keeping every `thin`-th training and test row."""
    coordinates, covariates, target, family, nu, split = SETS[name]
    frame = pd.read_csv(Path(folder) / f"{name}.csv.gz")
    test = torch.tensor((frame[split].to_numpy() == 1) if isinstance(split, str) else (frame.index % split == 0))
    x = torch.tensor(frame[coordinates + covariates].to_numpy(float))
    y = torch.tensor(frame[target].to_numpy(float))
    return DataSet(family, nu, x[~test][::thin], y[~test][::thin], x[test][::thin], y[test][::thin])
