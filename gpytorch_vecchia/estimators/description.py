"""A fitted estimator's parameters as lme4 and sdmTMB list them: by the data's names, and in the data's units."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, LinearKernel, ScaleKernel
from torch import Tensor, nn

from ..adapter.graph import leaves_of
from ..analysis.reporting.estimates import Quantity, parameter_quantities
from ..analysis.reporting.latent_rows import LatentRows
from ..kernels import AnisotropicKernel, ArealKernel, SphericalKernel
from ..kernels.slopes import CorrelatedSlopesKernel
from ..kernels.spline import SplineKernel
from ..likelihoods import CategoricalLogitLikelihood
from ..numerics.latent import Design
from .encoding import Encoding, Placed
from .models import TableGP
from .results import FixedEffects, SparseLevels
from .terms import Levels, Smooth, Term

_RANGE = 2.0  # Lengthscales, over which a Matérn correlation falls to about 0.13


def _one(name: str, value: Tensor, low: Tensor | float = -math.inf, high: Tensor | float = math.inf) -> Quantity:
    return Quantity(name, value.reshape(()), [name], low, high)


class Description(FixedEffects):
    """The `View` of an estimator's summary.

    Args:
        outputs: what to call each latent function.
        is_two_part: whether the second of those is the main one, which names need not mention.
        own_kernel: whether the first term is the user's kernel, whose parameters are listed as they are.
    """

    def __init__(
        self,
        model: TableGP,
        encoding: Encoding,
        y_mean: float,
        y_scale: float,
        outputs: list[str],
        is_two_part: bool,
        own_kernel: bool,
    ) -> None:
        super().__init__(model, encoding, y_mean, y_scale)
        self.outputs, self._own_kernel = outputs, own_kernel
        self._prefixes = [
            f"{name}: " * (len(outputs) > 1 and not (is_two_part and k)) for k, name in enumerate(outputs)
        ]

    def keys(self, output: int) -> list[str]:
        """The names of an output's intercept and slopes in the table."""
        first, *others = self.names(self.predictors[output])
        return [self._prefixes[output] + name for name in (first, *(f"`{n}`" if n == first else n for n in others))]

    def named_moves(self, model: TableGP, changes: dict[int, Tensor]) -> dict[str, float]:
        """A `Naming`."""
        parameters = list(model.parameters())
        moves = self.moves(model, {parameters[place]: change for place, change in changes.items()})
        return {key: size for k, own in enumerate(moves) for key, size in zip(self.keys(k), own.tolist(), strict=True)}

    def quantities(self, model: Any, latent: Tensor) -> list[Quantity]:
        result = list(self._coefficients(model, latent))
        kernels = model.covar_module if isinstance(model.covar_module, nn.ModuleList) else None
        for k, kernel in enumerate([model.covar_module] if kernels is None else kernels):
            prefix = "" if kernels is None else self._prefixes[k]
            result += [
                _one(prefix + each.key, each.value, *each[3:]) for each in self._terms(kernel, self.predictors[k])
            ]
        means = {model.mean_module.raw_constant, model.slopes, getattr(model, "zero_slopes", None)}
        described = means.union(*(leaves_of(each.value) for each in result))
        of_likelihood = set(model.likelihood.parameters())
        for p, each in parameter_quantities(model, {}).items():
            if p in of_likelihood and each.key.endswith(".noise") and p.numel() == 1:
                name = "residual scale" if hasattr(model.likelihood, "deg_free") else "residual sd"
                taken = any(other.key == name for other in result)
                result.append(each if taken else _one(name, self.y_scale * each.value.sqrt(), 0))
            elif p not in described and each.names and (p.requires_grad or p in of_likelihood):
                result.append(each)
        return result

    def level_keys(self, levels: SparseLevels) -> list[str]:
        return [self._prefixes[levels.output] + name for name in levels.names]

    def latent_rows(self, model: Any, latent: Tensor, design: Design) -> list[LatentRows]:
        result = []
        for each, origin in zip(self.levels, self.origins(model, latent), strict=True):
            kept, component = slice(not each.term.is_absolute, None), design.components[each.place_in(design)]
            keys = self.level_keys(each)[kept]
            places = each.entries(design)[kept], each.rows[kept], each.output
            result.append(LatentRows(keys, *places, component, self.y_scale, origin))
        return result

    def _coefficients(self, model: TableGP, latent: Tensor) -> Iterator[Quantity]:
        values = self.values(model, latent)
        if isinstance(model.likelihood, CategoricalLogitLikelihood):  # Their sum over the classes has no effect.
            shift = torch.stack(values).mean(0)
            values = [each - (shift - shift.detach()) for each in values]
        for k, own in enumerate(values):
            yield from list(map(_one, self.keys(k), own))[not self.has_intercept(k) :]

    def _terms(self, kernel: Kernel, placed: Placed) -> Iterator[Quantity]:
        terms = list(zip(placed.predictor.terms, placed.terms, strict=True))
        summands = list(kernel.kernels) if isinstance(kernel, AdditiveKernel) else [kernel]
        if self._own_kernel:  # It may be a sum itself.
            terms = terms[1:]
            summands = summands[len(summands) - len(terms) :]
        for (term, columns), summand in zip(terms, summands, strict=False):
            for name, value, *bounds in self._term(term, columns, summand):
                yield _one(f"{term.name} {name}", value, *bounds)
        if terms and len(summands) > len(terms):
            yield _one("nugget sd", self.y_scale * summands[-1].outputscale.sqrt(), 0)

    def _term(self, term: Term, columns: dict[str, list[int]], kernel: Kernel) -> Iterator[tuple[Any, ...]]:
        """Names, values and any bounds."""
        scale, names = self.encoding.scale, self.encoding.names
        if isinstance(term, Levels):
            return
        if isinstance(kernel, ScaleKernel):
            unit = scale[columns["slope"][0]] if columns.get("slope") else 1.0
            yield "sd", self.y_scale / unit * kernel.outputscale.sqrt(), 0
        for part in kernel.modules():
            if not isinstance(part, Kernel) or isinstance(part, ScaleKernel) or part.active_dims is None:
                continue
            read = part.active_dims.tolist()
            if isinstance(part, LinearKernel | CorrelatedSlopesKernel) and read == columns.get("effects"):
                yield from self._effects(part, read)
            elif isinstance(part, ArealKernel):
                yield "mixing", part.mixing, 0, 1
            elif isinstance(part, SphericalKernel):
                yield "range (km)", _RANGE * part.base_kernel.lengthscale, 0
            elif isinstance(part, AnisotropicKernel):
                yield "range", _RANGE * scale[read[0]] * part.base_kernel.lengthscale, 0
                yield from [("ratio", part.ratio, 1), ("angle", part.angle)] if part.num_dims == 2 else ()
            elif part.has_lengthscale and read == columns.get("ar1"):
                yield "rho", (-1 / (scale[read[0]] * part.lengthscale)).exp(), 0, 1
            elif isinstance(part, SplineKernel) or (part.has_lengthscale and read == columns.get("coordinates")):
                unit = term.period / (2 * math.pi) if isinstance(term, Smooth) and term.period else scale[read[0]]
                yield "range", _RANGE * unit * getattr(part, "base_kernel", part).lengthscale, 0
            elif part.has_lengthscale and part.ard_num_dims is None and len(read) > 1:
                yield "range (in each input's sd)", _RANGE * part.lengthscale, 0
            elif part.has_lengthscale:
                for j, lengthscale in zip(read, part.lengthscale.flatten().expand(len(read)), strict=True):
                    if math.isfinite(scale[j]):
                        yield f"range[{names[j]}]", _RANGE * scale[j] * lengthscale, 0

    def _effects(self, kernel: Kernel, columns: list[int]) -> Iterator[tuple[Any, ...]]:
        """The standard deviations and correlations of a group's intercepts and slopes."""
        is_correlated = isinstance(kernel, CorrelatedSlopesKernel)
        covariance = kernel.covariance if is_correlated else kernel.variance.flatten().diag()
        rows = self.y_scale * covariance.new_tensor(self.encoding.unit_effects(columns))
        covariance, names = rows @ covariance @ rows.T, [self.encoding.names[j] for j in columns]
        deviations = covariance.diagonal().sqrt()
        seen = [k for k, j in enumerate(columns) if math.isfinite(self.encoding.scale[j])]
        yield from ((f"sd[{names[k]}]", deviations[k], 0) for k in seen)
        for i, j in [(i, j) for j in seen for i in seen if i < j] if is_correlated else ():
            yield f"corr[{names[i]}, {names[j]}]", covariance[i, j] / (deviations[i] * deviations[j]), -1, 1
