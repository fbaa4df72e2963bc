"""Reading a lazy covariance as a sum of products of kernels."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators
from linear_operator.operators import LinearOperator
from torch import Tensor, nn

from .._digits import require_single_precision
from .._errors import UnsupportedError
from ..kernels import ArealKernel
from ..kernels.slopes import CorrelatedSlopesKernel
from ..kernels.spline import SplineKernel
from . import bases
from .copies import EagerKernel, batch_member, frozen_double, member_values, original, shadow

# In a product, a linear kernel becomes slopes for up to so many columns. Alone, any kernel of low rank joins the dense
# part up to the second number. Beyond, they are treated like any other kernel.
_MOST_SLOPES, _MOST_RANK = 32, 2048


class Leaf(NamedTuple):
    """A kernel that is not read any further, as a float64 copy without batch, and the features that it reads."""

    kernel: Kernel
    columns: tuple[int, ...]
    options: dict[str, Any]
    member: int | None = None  # Of the user's kernel's batch


class Mixing(NamedTuple):
    """How independent copies of a term, one for each column of `matrix`, add to the outputs."""

    source: int | Kernel  # The one output that the term belongs to, or the kernel of the tasks
    matrix: Tensor
    support: list[list[bool]]  # The entries that can ever be other than zero


def _root_of(covariance: Tensor) -> Tensor:
    """The Cholesky factor L, with the smallest derivative that moves LLᵀ as the covariance moves.

    The objective depends on LLᵀ alone. Near a singular covariance, the factor's own derivative is mostly a fast
    rotation, which would magnify the gradient's Monte Carlo error.
    """
    root = torch.linalg.cholesky(covariance.detach())
    if not covariance.requires_grad:
        return root
    sizes = covariance.detach().diagonal(0, -2, -1).sqrt()[..., None]
    axes, singular, _ = torch.linalg.svd(root / sizes)
    change = (axes / sizes).mT @ (covariance - covariance.detach()) @ (axes / sizes)
    stretch = change / (singular.square()[..., None] + singular.square()[..., None, :])
    return root + (sizes * axes) @ stretch @ (axes / sizes).mT @ root


class Blend(NamedTuple):
    """A slope on a weighted sum of columns."""

    source: tuple[Kernel, int]  # The user's kernel, and which of its sums this is
    columns: tuple[int, ...]
    weights: Tensor


class Basis(NamedTuple):
    """A kernel of low rank, with the one of `bases` that gives its functions."""

    leaf: Leaf
    functions: Callable[[Kernel, Tensor], Tensor]

    def at(self, features: Tensor) -> Tensor:
        return self.functions(self.leaf.kernel, features[:, list(self.leaf.columns)])


@dataclass(frozen=True)
class Term:
    """`scale`, times the product of the `leaves` or a `basis`, times a linear kernel on each of its `slopes` and
    `blends`. Without leaves, it has low rank."""

    leaves: tuple[Leaf, ...] = ()
    scale: Tensor | None = None
    slopes: tuple[int, ...] = ()
    mixing: Mixing | None = None
    amplitudes: tuple[tuple[Kernel, str], ...] = ()  # The user's kernels and parameters behind `scale` and `mixing`
    summand: int = 0
    blends: tuple[Blend, ...] = ()
    basis: Basis | None = None

    def __mul__(self, other: "Term") -> "Term":
        if self.mixing and other.mixing:
            raise UnsupportedError(
                "A multi-output kernel cannot be multiplied by another, or be part of a batch. Put the product inside "
                "one MultitaskKernel."
            )
        scales = [scale for scale in (self.scale, other.scale) if scale is not None]
        leaves, found = self.leaves + other.leaves, [basis for basis in (self.basis, other.basis) if basis]
        if leaves or found[1:]:  # Their product has no basis of its own.
            leaves, found = leaves + tuple(basis.leaf for basis in found), []
        return Term(
            leaves,
            reduce(torch.mul, scales) if scales else None,
            tuple(sorted(self.slopes + other.slopes)),
            self.mixing or other.mixing,
            self.amplitudes + other.amplitudes,
            blends=self.blends + other.blends,
            basis=found[0] if found else None,
        )


class _Piece(NamedTuple):
    lazy: LazyEvaluatedKernelTensor
    output: int | None  # None unless the outputs are independent
    member: int  # Of the lazy tensor's batch


def _is_zero(operator: LinearOperator) -> bool:
    if isinstance(operator, operators.DiagLinearOperator):
        return not bool(operator.diagonal().any())
    return isinstance(operator, operators.ZeroLinearOperator)


def _lazy_kernels(operator: LinearOperator) -> Iterator[LazyEvaluatedKernelTensor]:
    if isinstance(operator, LazyEvaluatedKernelTensor):
        yield operator
    elif type(operator) is operators.SumLinearOperator:
        for part in operator.linear_ops:
            yield from _lazy_kernels(part)
    elif not _is_zero(operator):
        raise TypeError(
            f"The covariance must be `kernel(x)`, or a sum of such, not a {type(operator).__name__}. Combine kernels "
            "rather than their outputs, as in `(k1 * k2)(x)`, and give each its columns with `active_dims`. For "
            "several outputs, give the kernel the same `batch_shape` as the mean. For an output without a field, "
            "pass `MultivariateNormal(mean, DiagLinearOperator(torch.zeros_like(mean)))` to `from_independent_mvns`."
        )


def _pieces(operator: LinearOperator) -> list[_Piece]:
    if not isinstance(operator, operators.BlockDiagLinearOperator | operators.BlockInterleavedLinearOperator):
        pieces, depth = [_Piece(lazy, None, 0) for lazy in _lazy_kernels(operator)], 0
    else:
        base = operator.base_linear_op
        parts = base.linear_ops if isinstance(base, operators.CatLinearOperator) else [base]
        members = [(part, member) for part in parts for member in range(part.size(0))]
        pieces = [_Piece(lazy, i, member) for i, (part, member) in enumerate(members) for lazy in _lazy_kernels(part)]
        depth = 1
    if not pieces:
        raise UnsupportedError("The covariance is zero, so there is no Gaussian process. Give some output a kernel.")
    for lazy, _, _ in pieces:
        if len(lazy.batch_shape) > depth:
            raise UnsupportedError(
                f"The kernel gave shape {tuple(lazy.shape)}, but the training data have no such batch. For several "
                "outputs, return `MultitaskMultivariateNormal.from_batch_mvn(...)` from forward."
            )
    return pieces


def _inputs(pieces: list[_Piece]) -> tuple[Tensor, list[tuple[int, ...]]]:
    """All kernels' inputs side by side, and each piece's columns. Members of a batch share theirs where they can."""
    found: dict[tuple[int, int], tuple[int, ...]] = {}
    parts: list[Tensor] = []
    keys = [(id(lazy), member if lazy.x1.shape[:-2].numel() > 1 else 0) for lazy, _, member in pieces]
    for key, (lazy, _, _) in zip(keys, pieces, strict=True):
        if key not in found:
            require_single_precision(lazy.x1, "The kernel's inputs")
            start = sum(part.shape[1] for part in parts)
            parts.append((lazy.x1 if lazy.x1.dim() == 2 else lazy.x1[key[1]]).double())
            found[key] = tuple(range(start, start + parts[-1].shape[1]))
    return torch.cat(parts, 1), [found[key] for key in keys]


def features_of(operator: LinearOperator) -> Tensor:
    """The inputs of the kernels behind a lazy covariance, as :class:`Reading` lays them out."""
    return _inputs(_pieces(operator))[0]


def behaves_as(kernel: Kernel, kind: type[Kernel]) -> bool:
    """Whether `kernel` is of this kind, or of a subclass that computes the same."""
    own = type(original(kernel))
    return own.forward is kind.forward and own.__call__ is kind.__call__


def active(kernel: Kernel, columns: tuple[int, ...]) -> tuple[int, ...]:
    """The columns that a call of `kernel` hands to its `forward`."""
    return columns if kernel.active_dims is None else tuple(columns[i] for i in kernel.active_dims.flatten().tolist())


def _summands(kernel: Kernel, columns: tuple[int, ...]) -> Iterator[tuple[Kernel, tuple[int, ...]]]:
    if behaves_as(kernel, kernels.AdditiveKernel):
        for part in kernel.kernels:
            yield from _summands(part, active(part, columns))
    elif behaves_as(kernel, kernels.LCMKernel):
        yield from ((part, columns) for part in kernel.covar_module_list)
    else:
        yield kernel, columns


class _Expansion(NamedTuple):
    """Multiplies out one member of a kernel's batch. Each rule follows the `forward` of GPyTorch's own kernel."""

    member: int
    options: dict[str, Any]
    in_product: bool = False

    def __call__(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        for kind, rule in _RULES.items():
            if behaves_as(kernel, kind):
                return rule(self, kernel, columns)
        return self.leaf(kernel, columns)

    def leaf(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        for part in kernel.modules():
            if isinstance(part, kernels.GridInterpolationKernel | kernels.InducingPointKernel):
                raise UnsupportedError(
                    f"{type(original(part)).__name__} is another approximation for large data, which Vecchia's "
                    "replaces. Use its base kernel alone."
                )
        member = self.member if kernel.batch_shape.numel() > 1 else None
        return [Term((Leaf(batch_member(kernel, self.member), columns, self.options, member),))]

    def amplitude(self, kernel: Kernel, name: str) -> tuple[Tensor, tuple[tuple[Kernel, str]]]:
        return member_values(kernel, name, self.member), ((original(kernel), name),)

    def sum(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        return [term for summand in _summands(kernel, columns) for term in self(*summand)]

    def product(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        factors = [self._replace(in_product=True)(part, active(part, columns)) for part in kernel.kernels]
        return [reduce(Term.__mul__, choice) for choice in product(*factors)]

    def scale(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        values, source = self.amplitude(kernel, "outputscale")
        return [Term(scale=values[0], amplitudes=source) * term for term in self(kernel.base_kernel, columns)]

    def constant(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        values, source = self.amplitude(kernel, "constant")
        return [Term(scale=values[0], amplitudes=source)]

    def low_rank(self, kernel: Kernel, columns: tuple[int, ...], functions: Any, rank: float) -> list[Term]:
        (term,) = self.leaf(kernel, columns)
        return [term if self.in_product or rank > _MOST_RANK else Term(basis=Basis(term.leaves[0], functions))]

    def linear(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        values, source = self.amplitude(kernel, "variance")
        if not self.in_product or len(columns) > _MOST_SLOPES:
            (term,) = self.low_rank(kernel, columns, bases.linear, len(columns))
            return [term if term.leaves else replace(term, amplitudes=source)]
        each = zip(values.expand(len(columns)), columns, strict=True)
        return [Term(scale=value, slopes=(column,), amplitudes=source) for value, column in each]

    def polynomial(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        power = int(kernel.power)
        rank = math.comb(len(columns) + power, power) if power == kernel.power >= 1 else math.inf
        return self.low_rank(kernel, columns, bases.polynomial, rank)

    def random_features(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        return self.low_rank(kernel, columns, bases.random_features, 2 * kernel.num_samples)

    def spline(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        return self._replace(in_product=False).low_rank(kernel, columns, bases.declared, 0)

    def correlated(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        values, source = self.amplitude(kernel, "variance")
        blends = (Blend((original(kernel), k), columns, weights) for k, weights in enumerate(kernel.lower.T))
        return [
            Term(scale=value, amplitudes=source, blends=(blend,)) for value, blend in zip(values, blends, strict=True)
        ]

    def areal(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        return [Term((Leaf(part, columns, self.options),), share) for share, part in kernel.parts()]

    def multitask(self, kernel: Kernel, columns: tuple[int, ...]) -> list[Term]:
        tasks = kernel.task_covar_module
        covariance = tasks.covar_factor @ tasks.covar_factor.mT + torch.diag_embed(tasks.var)
        root = _root_of(covariance + torch.diag_embed(1e-13 * covariance.diagonal(0, -2, -1)))
        mixing = Mixing(original(tasks), root, [[j <= i for j in range(len(root))] for i in range(len(root))])
        own = Term(mixing=mixing, amplitudes=((original(tasks), "var"),))
        data, inner = kernel.data_covar_module, kernel.data_covar_module.active_dims
        # GPyTorch ignores the data kernel's `active_dims`, so users repeat them outside.
        if inner is not None and not (kernel.active_dims is not None and torch.equal(kernel.active_dims, inner)):
            if int(inner.max()) >= len(columns):
                raise ValueError(
                    f"A kernel inside a MultitaskKernel has active_dims {inner.tolist()}, but gets only {len(columns)} "
                    "columns. Give active_dims to one of the two."
                )
            columns = active(data, columns)
        return [own * term for term in self(data, columns)]


_RULES = {
    kernels.AdditiveKernel: _Expansion.sum,
    kernels.LCMKernel: _Expansion.sum,
    kernels.ProductKernel: _Expansion.product,
    kernels.ScaleKernel: _Expansion.scale,
    kernels.ConstantKernel: _Expansion.constant,
    kernels.LinearKernel: _Expansion.linear,
    kernels.PolynomialKernel: _Expansion.polynomial,
    kernels.RFFKernel: _Expansion.random_features,
    SplineKernel: _Expansion.spline,
    CorrelatedSlopesKernel: _Expansion.correlated,
    ArealKernel: _Expansion.areal,
    kernels.MultitaskKernel: _Expansion.multitask,
}


def _without_absent_fields(terms: list[Term]) -> list[Term]:
    """Drop an output's terms whose scale is frozen at zero, unless a summand would vanish from `components`."""

    def absent(term: Term) -> bool:
        if term.mixing is None or term.scale is None or bool(term.scale != 0):
            return False
        frozen = (
            getattr(each, name) for each, name in term.amplitudes if not getattr(each, f"raw_{name}").requires_grad
        )
        return any(bool((value == 0).any()) for value in frozen)

    present = {term.summand for term in terms if not absent(term)}
    return [term for term in terms if not (absent(term) and term.summand in present)]


class Reading:
    """The terms of a lazy covariance.

    Attributes:
        features: (n, d) float64, the inputs of all its kernels: a network's outputs, for a deep kernel.
        sources: the columns of `features` that each call of a kernel brought.
        kernels: the user's own.
        outputs: how many the covariance has for each row.

    Args:
        frozen: keep the kernel's present parameters, without gradient.
        whole: leave each kernel as one leaf, and read only the first output.
    """

    def __init__(self, operator: LinearOperator, frozen: bool = False, whole: bool = False) -> None:
        pieces = _pieces(operator)
        self.features, columns = _inputs(pieces)
        self.sources, self.outputs = list(dict.fromkeys(columns)), operator.size(-1) // max(len(self.features), 1)
        self.kernels = nn.ModuleList(piece.lazy.kernel for piece in pieces)
        copies = shadow(self.kernels, frozen_double if frozen else Tensor.double, EagerKernel)
        self.terms: list[Term] = []
        self._identity = self.features.new_ones(self.outputs).diag()
        counts: dict[int | None, int] = {}
        for (lazy, output, member), kernel, own in zip(pieces, copies, columns, strict=True):
            expand = _Expansion(member, lazy.params)
            if whole:
                self.terms += [] if output else expand.leaf(kernel, own)
                continue
            for summand in _summands(kernel, own):
                terms = [self._for_output(output) * term for term in expand(*summand)]
                self.terms += [replace(term, summand=counts.get(output, 0)) for term in terms]
                counts[output] = counts.get(output, 0) + 1
        self.terms = _without_absent_fields(self.terms)
        shapes = {(1,) if term.mixing is None else term.mixing.matrix.shape[:-1] for term in self.terms}
        if not whole and shapes != {(self.outputs,)}:
            raise UnsupportedError(
                f"The kernel gives {self.outputs} outputs for each row in a way that is not supported. Use "
                "MultitaskKernel or LCMKernel without a batch, from_batch_mvn, or from_independent_mvns."
            )

    def _for_output(self, output: int | None) -> Term:
        if output is None:
            return Term()
        support = [[False]] * output + [[True]] + [[False]] * (self.outputs - output - 1)
        return Term(mixing=Mixing(output, self._identity[:, output, None], support))
