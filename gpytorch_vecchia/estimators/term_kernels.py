"""The kernel of each term."""

import math
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import (
    AdditiveKernel,
    ConstantKernel,
    Kernel,
    LinearKernel,
    MaternKernel,
    ProductKernel,
    ScaleKernel,
)
from gpytorch.priors import NormalPrior

from ..kernels import AnisotropicKernel, ArealKernel, GeneralMaternKernel, GroupKernel, SphericalKernel
from ..kernels.group import FlatKernel
from ..kernels.slopes import CorrelatedSlopesKernel
from .encoding import Encoding, Placed
from .lengthscales import MANY_INPUTS
from .models import _raw_mixing_of, _variance_of
from .priors import WIDTH, Ceiling, weak_prior
from .smooths import smooth_kernel
from .terms import Areal, Field, Group, Levels, Smooth, Term


def _matern(columns: list[int], mode: float | None, nu: float = 1.5, ard: bool = False, **options: Any) -> Kernel:
    prior = None if mode is None else weak_prior(mode)
    options |= {
        "ard_num_dims": len(columns) if ard else None,
        "lengthscale_prior": prior,
        "active_dims": columns or None,
    }
    return MaternKernel(nu, **options) if nu in (0.5, 1.5, 2.5) else GeneralMaternKernel(nu=nu, **options)


def _field(term: Field, columns: dict[str, list[int]], scaled: bool) -> list[Kernel]:
    """The factors of a field, with one lengthscale for the coordinates and one for each other input, if few."""
    places, inputs = columns["coordinates"], columns["inputs"]
    mode = (len(places) + len(inputs)) ** 0.5 if scaled and not term.sphere else None
    are_few = len(inputs) <= MANY_INPUTS
    if term.sphere or term.anisotropic:
        factors = [
            (SphericalKernel if term.sphere else AnisotropicKernel)(_matern([], mode, term.nu), active_dims=places)
        ]
    else:
        factors = [_matern(own, mode, term.nu, ard) for own, ard in ((places, False), (inputs, are_few)) if own]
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


def _kernel(
    term: Term, columns: dict[str, list[int]], encoding: Encoding, x: np.ndarray, scaled: bool, unit_variance: bool
) -> Kernel:
    def with_variance(*factors: Kernel) -> Kernel:
        base = factors[0] if len(factors) == 1 else ProductKernel(*factors)
        return ScaleKernel(base, outputscale_prior=Ceiling() if unit_variance else None)

    by = [GroupKernel(active_dims=columns["by"])] if columns.get("by") else []
    if isinstance(term, Field):
        if term.kernel is not None:
            return _own_field(term.kernel, len(columns["coordinates"]) + len(columns["inputs"]))
        return with_variance(*_field(term, columns, scaled), *by)
    if isinstance(term, Smooth) and columns["slope"]:
        return with_variance(smooth_kernel(x, columns["coordinates"], [], math.inf), _unit_slope(columns["slope"]))
    if isinstance(term, Smooth):
        return with_variance(smooth_kernel(x, columns["coordinates"], columns["by"]))
    if isinstance(term, Levels):
        return ScaleKernel(FlatKernel(active_dims=columns["by"])).requires_grad_(False)
    if isinstance(term, Areal):
        areas = ArealKernel(encoding.adjacency, active_dims=columns["areas"])
        areas.register_prior("mixing_prior", NormalPrior(0.0, WIDTH), _raw_mixing_of)
        return with_variance(areas)
    assert isinstance(term, Group)
    if not (effects := columns["effects"]):
        return with_variance(*by)
    if len(effects) == 1 or not term.correlated:
        slopes = LinearKernel(ard_num_dims=len(effects), active_dims=effects)
    else:
        slopes = CorrelatedSlopesKernel(len(effects), active_dims=effects)
    if unit_variance:
        slopes.register_prior("variance_prior", Ceiling(), _variance_of)
    return ProductKernel(*by, slopes)


def covariance(encoding: Encoding, placed: Placed, x: np.ndarray, *, scaled: bool, unit_variance: bool) -> Kernel:
    """A summand for each term, given the rows. Priors apply where inputs are `scaled` or f has `unit_variance`."""
    each = zip(placed.predictor.terms, placed.terms, strict=True)
    terms = [_kernel(term, columns, encoding, x, scaled, unit_variance) for term, columns in each]
    if not terms:  # All effects are fixed, and a model needs some kernel.
        return ConstantKernel().requires_grad_(False).initialize(raw_constant=torch.tensor(-200.0, device="cpu"))
    return terms[0] if len(terms) == 1 else AdditiveKernel(*terms)
