"""The `VecchiaGP` behind the estimators, and its kernel."""

import math
from copy import deepcopy
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import AdditiveKernel, ConstantKernel, Kernel, MaternKernel, ProductKernel, ScaleKernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import ConstantMean
from gpytorch.priors import LogNormalPrior
from torch import Tensor, nn

from ..kernels import GroupKernel
from ..model import VecchiaGP
from .encoding import Encoding

_PRIOR_WIDTH = 2.0  # On the log scale


def weak_prior(mode: float) -> LogNormalPrior:
    """It keeps a parameter finite where the data would not, as with separable classes or an irrelevant column."""
    return LogNormalPrior(math.log(mode) + _PRIOR_WIDTH**2, _PRIOR_WIDTH)


def _default_field(encoding: Encoding, scaled: bool) -> Kernel:
    """Matérn 3/2, with one lengthscale for the coordinates and one for each other input."""
    shared, width = encoding.num_coordinates, len(encoding.inputs)
    factors = [
        MaternKernel(
            1.5, ard_num_dims=ard, active_dims=dims, lengthscale_prior=weak_prior(width**0.5) if scaled else None
        )
        for dims, ard in ((range(shared), None), (range(shared, width), width - shared))
        if dims
    ]
    return factors[0] if len(factors) == 1 else ProductKernel(*factors)


def _own_field(kernel: Kernel, width: int) -> Kernel:
    """A copy of the user's kernel that reads only the first `width` columns."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a GPyTorch kernel, such as ScaleKernel(MaternKernel()), not {kernel!r}.")
    if kernel.batch_shape:
        raise ValueError("kernel must have no batch_shape. The estimator makes the outputs that it needs.")
    kernel = deepcopy(kernel)
    if kernel.active_dims is None:
        kernel.active_dims = torch.arange(width, device="cpu")
    read = [each.active_dims for each in kernel.modules() if getattr(each, "active_dims", None) is not None]
    if not width or not all(0 <= dim < width for dims in read for dim in dims.tolist()):
        raise ValueError(
            f"The kernel reads a column beyond its {width} inputs. Those are the coordinates, then the columns that "
            "are not named in linear, groups or offset, and active_dims counts among them from 0."
        )
    return kernel


def covariance(kernel: Kernel | None, encoding: Encoding, *, scaled: bool, unit_variance: bool) -> Kernel:
    """The field plus an intercept for each group. Priors apply where inputs are `scaled` or f has `unit_variance`."""

    def with_variance(base: Kernel) -> Kernel:
        return ScaleKernel(base, outputscale_prior=weak_prior(1.0) if unit_variance else None)

    width, terms = len(encoding.inputs), []
    if kernel is not None:
        terms.append(_own_field(kernel, width))
    elif width:
        terms.append(with_variance(_default_field(encoding, scaled)))
    terms += [with_variance(GroupKernel(active_dims=[width + k])) for k in range(len(encoding.groups))]
    if not terms:  # All columns are linear. This only makes the intercept uncertain.
        return ConstantKernel().requires_grad_(False)
    return terms[0] if len(terms) == 1 else AdditiveKernel(*terms)


class TableGP(VecchiaGP):
    """A constant, slopes, an offset and a kernel, over the columns of an :class:`Encoding`.

    Several outputs each have their own constant and slopes. They share `covar_module`, unless that is a list with a
    kernel for each. The offset goes to the last of them.
    """

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        likelihood: Likelihood,
        kernels: list[Kernel],
        encoding: Encoding,
        outputs: int,
        **options: Any,
    ) -> None:
        super().__init__(x, y, likelihood, **options)
        batch = torch.Size([outputs] if outputs > 1 else [])
        self.mean_module = ConstantMean(batch_shape=batch)
        self.covar_module = kernels[0] if len(kernels) == 1 else nn.ModuleList(kernels)
        self.slope_columns, self.has_offset = encoding.slopes, bool(encoding.offset)
        self._field_width, count = len(encoding.inputs), len(encoding.slope_names)
        self.slopes = nn.Parameter(x.new_zeros(*batch, count)) if count else None  # `LinearMean` would draw its start.

    def add_nugget(self) -> None:
        """Add an effect for each distinct input of the field, as the last summand of each kernel."""

        def extended(kernel: Kernel) -> Kernel:
            nugget = ScaleKernel(GroupKernel(active_dims=range(self._field_width)), outputscale_prior=weak_prior(1.0))
            return kernel + nugget.double()

        old = self.covar_module
        self.covar_module = nn.ModuleList(map(extended, old)) if isinstance(old, nn.ModuleList) else extended(old)

    def forward(self, x: Tensor) -> MultivariateNormal:
        means = self.mean_module(x)
        if self.slopes is not None:
            means = means + self.slopes @ x[..., self.slope_columns].mT
        offset = x[..., -1] if self.has_offset else 0
        if not self.mean_module.batch_shape:
            return MultivariateNormal(means + offset, self.covar_module(x))
        means = [*means[:-1], means[-1] + offset]
        listed = isinstance(self.covar_module, nn.ModuleList)
        kernels = self.covar_module if listed else [self.covar_module] * len(means)
        outputs = [MultivariateNormal(mean, kernel(x)) for mean, kernel in zip(means, kernels, strict=True)]
        return MultitaskMultivariateNormal.from_independent_mvns(outputs)
