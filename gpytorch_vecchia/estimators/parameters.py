"""A model's parameters as lme4 and sdmTMB list them: by the data's names, and in the data's units."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, ConstantKernel, Kernel
from torch import Tensor, nn

from ..adapter.graph import leaves_of
from ..analysis.reporting.estimates import Quantity, parameter_quantities
from ..likelihoods import HurdleLikelihood, ZeroInflatedLikelihood
from ..likelihoods.dispersed import of_mean
from .encoding import Encoding, Placed
from .models import TableGP
from .terms import Row

TWO_PARTS = HurdleLikelihood, ZeroInflatedLikelihood


class Absent(ConstantKernel):
    """It has no variance, and stands where a term would."""

    def __init__(self) -> None:
        super().__init__()
        self.requires_grad_(False).raw_constant.fill_(-200)


def summands_of(model: Any, placed: Placed, output: int) -> list[Kernel]:
    """The kernel of each of an output's terms, and then any nugget. The user's may be a sum itself."""
    kernel = model.covar_module[output] if isinstance(model.covar_module, nn.ModuleList) else model.covar_module
    is_own = len(placed.terms) == 1 and getattr(placed.predictor.terms[0], "kernel", None) is not None
    return list(kernel.kernels) if isinstance(kernel, AdditiveKernel) and not is_own else [kernel]


def quantity(name: str, value: Tensor, low: float = -math.inf, high: float = math.inf) -> Quantity:
    return Quantity(name, value.reshape(()), [name], low, high)


class Parameters:
    """It holds nothing of the model but its shape, so that a prior may keep it.

    Args:
        y_mean, y_scale: the model describes the targets less the first, over the second.
        labels: what to call each latent function, apart from a dispersion's.

    Attributes:
        outputs, predictors, origins, units: each latent function's name and predictor. In the data's units it is its
            origin, plus its unit times the model's.
    """

    def __init__(
        self, model: TableGP, encoding: Encoding, y_mean: float, y_scale: float, labels: Sequence[str] = ()
    ) -> None:
        means, further = encoding.of_means, len(encoding.of_dispersion)
        self.encoding, self.num_means = encoding, model.mean_module.raw_constant.numel()
        self.predictors = (means[::-1] if means[1:] else means * self.num_means) + encoding.of_dispersion
        self.outputs = [*(labels or [""] * self.num_means), *["dispersion"] * further]
        self.origins = [y_mean] * self.num_means + [math.log(y_scale)] * further
        self.units = [y_scale] * self.num_means + [1.0] * further
        plain = 1 if isinstance(of_mean(model.likelihood), TWO_PARTS) else 0 if self.num_means == 1 else None
        self.prefixes = [f"{name}: " * (k != plain) for k, name in enumerate(self.outputs)]

    def names(self, placed: Placed) -> list[str]:
        return ["Intercept", *self.encoding.names[placed.slopes]]

    def keys(self, output: int) -> list[str]:
        """The names of an output's intercept and slopes in the table."""
        first, *others = self.names(self.predictors[output])
        return [self.prefixes[output] + name for name in (first, *(f"`{n}`" if n == first else n for n in others))]

    def in_units(self, output: int, encoded: Tensor, with_origin: bool = True) -> Tensor:
        """An output's intercept and slopes."""
        columns, unit = self.predictors[output].slopes, self.units[output]
        centre, scale = (encoded.new_tensor(each[columns]) for each in (self.encoding.centre, self.encoding.scale))
        slopes = unit * encoded[1:] / scale
        return torch.cat([unit * encoded[:1] - slopes @ centre + self.origins[output] * with_origin, slopes])

    def coefficients(self, values: list[Tensor]) -> Iterator[Quantity]:
        """Given each output's in the data's units."""
        for k, (placed, own) in enumerate(zip(self.predictors, values, strict=True)):
            is_absolute = any(getattr(term, "is_absolute", False) for term in placed.predictor.terms)
            listed = [quantity(*each)._replace(is_coefficient=True) for each in zip(self.keys(k), own, strict=True)]
            yield from listed[is_absolute or not placed.predictor.intercept :]

    def others(self, model: Any) -> Iterator[Quantity]:
        """Those of the terms, and then those of the likelihood and of the user's kernel."""
        is_list, described = isinstance(model.covar_module, nn.ModuleList), set(model.coefficient_parameters())
        for k in range(len(self.outputs) if is_list else 1):
            for row in self._of_terms(summands_of(model, self.predictors[k], k), self.predictors[k], self.units[k]):
                described |= leaves_of(row.value)
                yield quantity(self.prefixes[k] * is_list + row.name, *row[1:])
        of_likelihood = set(model.likelihood.parameters()) - {getattr(model.likelihood, "replaced", None)}
        for p, each in parameter_quantities(model, {}).items():
            if p in of_likelihood and each.key.endswith(".noise") and p.numel() == 1:
                name = "residual scale" if hasattr(model.likelihood, "deg_free") else "residual sd"
                is_first, described = name not in described, described | {name}
                yield quantity(name, self.units[0] * each.value.sqrt(), 0) if is_first else each
            elif p not in described and each.names and (p.requires_grad or p in of_likelihood):
                yield each

    def _of_terms(self, summands: list[Kernel], placed: Placed, unit: float) -> Iterator[Row]:
        for (term, roles), summand in zip(pairs := placed.pairs, summands, strict=False):
            if getattr(term, "kernel", None) is None and not isinstance(summand, Absent):
                rows = term.rows(roles, summand, self.encoding, unit)
                yield from (row._replace(name=f"{term.name} {row.name}") for row in rows)
        if pairs and len(summands) > len(pairs):
            yield Row("nugget sd", unit * summands[-1].outputscale.sqrt(), 0)

    def entries(self, model: TableGP) -> Iterator[Row]:
        """The table's rows, without any part that the latent values take in them."""
        for each in self.others(model):
            low, high = (torch.as_tensor(end).expand(each.value.shape).flatten().tolist() for end in each[3:5])
            yield from map(Row, each.names, each.value.flatten(), low, high)
        values = [self.in_units(k, own) for k, own in enumerate(model.coefficients())]
        yield from (Row(each.key, each.value) for each in self.coefficients(values))
