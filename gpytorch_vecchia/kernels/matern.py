"""The Matérn kernel of any smoothness."""

import math
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .matern_table import fixed_matern_table, matern_table
from .piecewise import look_up

_FEW_COLUMNS = 4


def _squared_distances(x1: Tensor, x2: Tensor, lengthscale: Tensor, diag: bool) -> Tensor:
    """From differences, since expanding the square would lose the digits of close points."""
    if not diag and x1.shape[-1] > _FEW_COLUMNS and min(x1.shape[-2], x2.shape[-2]) > 1:
        origin = x1.detach()[..., :1, :]
        sides = (x1 - origin) / lengthscale, (x2 - origin) / lengthscale
        return torch.cdist(*sides, compute_mode="donot_use_mm_for_euclid_dist").square()
    gaps = x1 - x2 if diag else x1[..., :, None, :] - x2[..., None, :, :]
    weights = lengthscale.pow(-2).expand(*lengthscale.shape[:-1], gaps.shape[-1])
    if weights.dim() == 2:
        return (gaps * gaps) @ weights[0]
    return ((gaps * gaps) @ (weights if diag else weights[..., None, :, :]).mT)[..., 0]


class GeneralMaternKernel(Kernel):
    """The Matérn kernel for any smoothness ν > 0, with the lengthscale of GPyTorch's `MaternKernel`.

    At a distance of d lengthscales it is 2¹⁻ᵛ rᵛ Kᵥ(r) / Γ(ν), where r = √(2ν) d. The "range" of INLA and sdmTMB is
    twice the lengthscale. Points closer than 1e-19 lengthscales count as one.

    Args:
        nu: the smoothness, or its starting value if it is learned.
        learn_nu: make it a parameter, one for each member of a batch. That is slower, and takes many close points.
        nu_prior, nu_constraint: for a learned smoothness. By default it is only kept positive.
        kwargs: those of any kernel, such as `ard_num_dims`, `batch_shape`, `active_dims` and `lengthscale_prior`.
    """

    has_lengthscale = True

    def __init__(
        self,
        nu: float = 1.0,
        learn_nu: bool = False,
        nu_prior: Prior | None = None,
        nu_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        if not learn_nu and not (nu_prior is None and nu_constraint is None):
            raise ValueError("nu_prior and nu_constraint need learn_nu=True.")
        super().__init__(**kwargs)
        self.learn_nu = learn_nu
        if learn_nu:
            self.register_parameter("raw_nu", torch.nn.Parameter(self.raw_lengthscale.new_zeros(self.batch_shape)))
            self.register_constraint("raw_nu", Positive() if nu_constraint is None else nu_constraint)
            if nu_prior is not None:
                self.register_prior("nu_prior", nu_prior, _get_nu, _set_nu)
        self.nu = nu

    @property
    def nu(self) -> Any:
        """A number if it is fixed, and a tensor of the batch's shape if it is learned."""
        return self.raw_nu_constraint.transform(self.raw_nu) if self.learn_nu else self._nu

    @nu.setter
    def nu(self, value: float | Tensor) -> None:
        if not all(0 < each < math.inf for each in (value.flatten().tolist() if torch.is_tensor(value) else [value])):
            raise ValueError(f"nu must be positive and finite, not {value}. For infinite smoothness, use RBFKernel.")
        if not self.learn_nu:
            self._nu = float(value)
            return
        wanted = torch.as_tensor(value, dtype=self.raw_nu.dtype, device=self.raw_nu.device)
        if not bool((raw := self.raw_nu_constraint.inverse_transform(wanted)).isfinite().all()):
            raise ValueError(f"nu must lie strictly inside its constraint, {self.raw_nu_constraint}, not at {value}.")
        self.initialize(raw_nu=raw)

    def table(self) -> Tensor:
        """The correlation as piecewise polynomials in the squared distance, (..., rows, terms)."""
        nu, device = self.nu, self.raw_lengthscale.device
        if not self.learn_nu:
            return torch.as_tensor(fixed_matern_table(nu), device=device)
        tables = [
            matern_table(each) if nu.requires_grad else torch.as_tensor(fixed_matern_table(each.item()), device=device)
            for each in nu.double().flatten()
        ]
        return torch.stack(tables).view(*nu.shape, *tables[0].shape)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        lengthscale = self.lengthscale.double()
        dtype = torch.promote_types(x1.dtype, self.raw_lengthscale.dtype)
        if last_dim_is_batch:
            x1, x2, lengthscale = x1.mT[..., None], x2.mT[..., None], lengthscale.mT[..., None]
        squares, table = _squared_distances(x1.double(), x2.double(), lengthscale, diag), self.table()
        for _ in range((1 if diag else 2) + last_dim_is_batch):
            table = table.unsqueeze(-3)
        return look_up(squares, table).to(dtype)


def _get_nu(kernel: GeneralMaternKernel) -> Tensor:
    return kernel.nu


def _set_nu(kernel: GeneralMaternKernel, value: Tensor) -> None:
    kernel.nu = value
