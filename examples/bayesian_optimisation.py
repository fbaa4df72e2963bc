"""Find the peak of an intensity from Poisson counts, with BoTorch's fitting and acquisition functions."""

import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import qUpperConfidenceBound
from botorch.optim import optimize_acqf

from gpytorch_vecchia import LaplaceMarginalLogLikelihood
from gpytorch_vecchia.botorch import SingleTaskVecchiaGP
from gpytorch_vecchia.likelihoods import PoissonLogLinkLikelihood

torch.manual_seed(0)
peak = torch.tensor([0.3, 0.7], dtype=torch.float64)
x = torch.rand(600, 2, dtype=torch.float64)
counts = torch.poisson((4 * (-12 * (x - peak).square().sum(1)).exp()).exp())

model = SingleTaskVecchiaGP(x, counts[:, None], likelihood=PoissonLogLinkLikelihood())
fit_gpytorch_mll(LaplaceMarginalLogLikelihood(model.likelihood, model))

bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
acquisition = qUpperConfidenceBound(model, beta=2.0)
candidates, _ = optimize_acqf(acquisition, bounds, q=2, num_restarts=3, raw_samples=64, options={"maxiter": 20})
print(f"Next points: {candidates.tolist()}")
print(f"Distance from the peak: {(candidates - peak).norm(dim=1).min():.3f}")
