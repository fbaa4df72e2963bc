"""The `VecchiaGP` behind the estimators, and its kernel."""

import math
from copy import deepcopy
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import (
    AdditiveKernel,
    ConstantKernel,
    Kernel,
    LinearKernel,
    MaternKernel,
    ProductKernel,
    ScaleKernel,
)
from gpytorch.likelihoods import Likelihood
from gpytorch.means import ConstantMean
from gpytorch.priors import LogNormalPrior, NormalPrior
from torch import Tensor, nn

from ..kernels import AnisotropicKernel, ArealKernel, GeneralMaternKernel, GroupKernel, SphericalKernel
from ..kernels.slopes import CorrelatedSlopesKernel
from ..model.gp import VecchiaGP
from ..model.migration.attributes import table_model_state
from .encoding import Encoding, Placed
from .terms import Areal, Field, Group, Smooth, Term

_PRIOR_WIDTH = 2.0  # On the log scale


def weak_prior(mode: float) -> LogNormalPrior:
    """It keeps a parameter finite where the data would not, as with separable classes or an irrelevant column."""
    return LogNormalPrior(math.log(mode) + _PRIOR_WIDTH**2, _PRIOR_WIDTH)


def _matern(columns: list[int], mode: float | None, nu: float = 1.5, ard: bool = False, **options: Any) -> Kernel:
    prior = None if mode is None else weak_prior(mode)
    options |= {
        "ard_num_dims": len(columns) if ard else None,
        "lengthscale_prior": prior,
        "active_dims": columns or None,
    }
    return MaternKernel(nu, **options) if nu in (0.5, 1.5, 2.5) else GeneralMaternKernel(nu=nu, **options)


def _field(term: Field, columns: dict[str, list[int]], scaled: bool) -> list[Kernel]:
    """The factors of a field, with one lengthscale for the coordinates and one for each other input."""
    places, inputs = columns["coordinates"], columns["inputs"]
    mode = (len(places) + len(inputs)) ** 0.5 if scaled and not term.sphere else None
    if term.sphere or term.anisotropic:
        factors = [
            (SphericalKernel if term.sphere else AnisotropicKernel)(_matern([], mode, term.nu), active_dims=places)
        ]
    else:
        factors = [_matern(own, mode, term.nu, ard) for own, ard in ((places, False), (inputs, True)) if own]
    factors += [_matern(columns["ar1"], 1.0, nu=0.5)] if columns["ar1"] else []
    return factors + ([_unit_slope(columns["slope"])] if columns["slope"] else [])


def _unit_slope(columns: list[int]) -> Kernel:
    kernel = LinearKernel(active_dims=columns).double()
    kernel.variance = torch.ones(1, dtype=torch.float64, device="cpu")
    return kernel.requires_grad_(False)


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


def _variance_of(kernel: Kernel) -> Tensor:
    return kernel.variance


def _raw_mixing_of(kernel: Kernel) -> Tensor:
    """Given a parameter's name instead, `register_prior` makes a closure that cannot be pickled."""
    return kernel.raw_mixing


def _kernel(term: Term, columns: dict[str, list[int]], encoding: Encoding, scaled: bool, unit_variance: bool) -> Kernel:
    def with_variance(*factors: Kernel) -> Kernel:
        base = factors[0] if len(factors) == 1 else ProductKernel(*factors)
        return ScaleKernel(base, outputscale_prior=weak_prior(1.0) if unit_variance else None)

    by = [GroupKernel(active_dims=columns["by"])] if columns.get("by") else []
    if isinstance(term, Field):
        if term.kernel is not None:
            return _own_field(term.kernel, len(columns["coordinates"]) + len(columns["inputs"]))
        return with_variance(*_field(term, columns, scaled), *by)
    if isinstance(term, Smooth):
        # A narrower prior keeps the range from growing until the curve could stand in for the intercept or the trend.
        prior = LogNormalPrior(1.0, 1.0)
        return with_variance(MaternKernel(1.5, active_dims=columns["coordinates"], lengthscale_prior=prior), *by)
    if isinstance(term, Areal):
        areas = ArealKernel(encoding.adjacency, active_dims=columns["areas"])
        areas.register_prior("mixing_prior", NormalPrior(0.0, _PRIOR_WIDTH), _raw_mixing_of)
        return with_variance(areas)
    assert isinstance(term, Group)
    if not (effects := columns["effects"]):
        return with_variance(*by)
    if len(effects) == 1 or not term.correlated:
        slopes = LinearKernel(ard_num_dims=len(effects), active_dims=effects)
    else:
        slopes = CorrelatedSlopesKernel(len(effects), active_dims=effects)
    if unit_variance:
        slopes.register_prior("variance_prior", weak_prior(1.0), _variance_of)
    return ProductKernel(*by, slopes)


def covariance(encoding: Encoding, placed: Placed, *, scaled: bool, unit_variance: bool) -> Kernel:
    """A summand for each term. Priors apply where inputs are `scaled` or f has `unit_variance`."""
    each = zip(placed.predictor.terms, placed.terms, strict=True)
    terms = [_kernel(term, columns, encoding, scaled, unit_variance) for term, columns in each]
    if not terms:  # All effects are fixed, and a model needs some kernel.
        return ConstantKernel().requires_grad_(False).initialize(raw_constant=torch.tensor(-20.0, device="cpu"))
    return terms[0] if len(terms) == 1 else AdditiveKernel(*terms)


class TableGP(VecchiaGP):
    """A constant, slopes, an offset and a kernel, over the columns of an :class:`Encoding`.

    Several outputs each have their own constant and slopes. They share `covar_module`, unless that is a list with a
    kernel for each. The offset goes to the last of them. If the encoding has a second predictor, that is the first
    output's, and its slopes are `zero_slopes`.

    Attributes:
        training_shift: empty, or what each output's mean gains in the rows that the last column marks as training's.
    """

    _priors_are_penalties = True

    @property
    def inference(self) -> str:
        """The kind in use, which the estimator may have chosen."""
        return self._choices.in_use

    @inference.setter
    def inference(self, name: str) -> None:
        self._choices = self._choices.with_inference(name)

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
        (main, *zero), batch = encoding.placed, torch.Size([outputs] if outputs > 1 else [])
        self.intercepts = tuple(each.predictor.intercept for each in (*zero, main))
        self.mean_module = ConstantMean(batch_shape=batch).requires_grad_(any(self.intercepts))
        self.covar_module = kernels[0] if len(kernels) == 1 else nn.ModuleList(kernels)
        self.slope_columns, self.offset_columns = main.slopes, main.offsets
        self.zero_columns: tuple[slice, list[int]] | None = None  # Its slopes' and its offsets'
        self.training_shift: tuple[float, ...] = ()
        self._field_width = sum(len(main.terms[0].get(role, ())) for role in ("coordinates", "inputs") if main.terms)

        def zeros(columns: slice, *batch: int) -> nn.Parameter | None:  # `LinearMean` would draw its start.
            count = columns.stop - columns.start
            return nn.Parameter(torch.zeros(*batch, count, dtype=x.dtype, device="cpu")) if count else None

        self.slopes = zeros(main.slopes, *(() if zero else batch))
        if zero:
            self.zero_slopes, self.zero_columns = zeros(zero[0].slopes), (zero[0].slopes, zero[0].offsets)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(table_model_state(state))

    def add_nugget(self) -> None:
        """Add an effect for each distinct input of the field, as the last summand of each kernel."""

        def extended(kernel: Kernel) -> Kernel:
            nugget = ScaleKernel(GroupKernel(active_dims=range(self._field_width)), outputscale_prior=weak_prior(1.0))
            return kernel + nugget.double()

        old = self.covar_module
        self.covar_module = nn.ModuleList(map(extended, old)) if isinstance(old, nn.ModuleList) else extended(old)

    def forward(self, x: Tensor) -> MultivariateNormal:
        def fixed(slopes: Tensor | None, columns: slice) -> Tensor | int:
            return 0 if slopes is None else slopes @ x[..., columns].mT

        means = self.mean_module(x)
        if self.training_shift:
            means = means + x.new_tensor(self.training_shift).view(*self.mean_module.batch_shape, 1) * x[..., -1]
        offset = x[..., self.offset_columns].sum(-1)
        if self.zero_columns is None:
            means = means + fixed(self.slopes, self.slope_columns)
        else:
            zero = fixed(self.zero_slopes, self.zero_columns[0]) + x[..., self.zero_columns[1]].sum(-1)
            main = fixed(self.slopes, self.slope_columns)
            means = [self.intercepts[0] * means[0] + zero, self.intercepts[1] * means[1] + main]
        if not self.mean_module.batch_shape:
            return MultivariateNormal(means + offset, self.covar_module(x))
        means = [*means[:-1], means[-1] + offset]
        listed = isinstance(self.covar_module, nn.ModuleList)
        kernels = self.covar_module if listed else [self.covar_module] * len(means)
        outputs = [MultivariateNormal(mean, kernel(x)) for mean, kernel in zip(means, kernels, strict=True)]
        return MultitaskMultivariateNormal.from_independent_mvns(outputs)
