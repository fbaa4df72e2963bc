"""The `VecchiaGP` behind the estimators."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import (
    Kernel,
    ScaleKernel,
)
from gpytorch.likelihoods import Likelihood
from gpytorch.means import ConstantMean
from linear_operator.operators import BlockDiagLinearOperator, CatLinearOperator
from torch import Tensor, nn

from ..adapter.vectors import assign, flatten, restoring
from ..kernels import GroupKernel
from ..kernels.group import FlatKernel
from ..likelihoods import CategoricalLogitLikelihood
from ..model.engine import Engine
from ..model.engine.module import DeclaredMean
from ..model.gp import VecchiaGP
from ..model.migration.attributes import table_model_state
from .encoding import Encoding
from .priors import Ceiling
from .terms import Levels

_LEVELS_VARIANCE = {True: 1e6, False: 9.0}  # With normal noise and without: the bound on many fixed levels' spread
_ROUNDS = 2  # Of maximum likelihood, between those levels and the other parameters


def _variance_of(kernel: Kernel) -> Tensor:
    """Pickles name this function and the next, so they must stay where they are."""
    return kernel.variance


def _raw_mixing_of(kernel: Kernel) -> Tensor:
    """Given a parameter's name instead, `register_prior` makes a closure that cannot be pickled."""
    return kernel.raw_mixing


class TableGP(VecchiaGP):
    """A constant, slopes, an offset and a kernel, over the columns of an :class:`Encoding`.

    Several outputs each have their own constant and slopes. They share `covar_module`, unless that is a list with a
    kernel for each. The offset goes to the last of them. If the encoding has a second predictor, that is the first
    output's, and its slopes are `zero_slopes`.

    Attributes:
        training_shift: empty, or what each output's mean gains in the rows that the last column marks as training's.
        reml: whether a fit integrates the constants and the slopes out.
    """

    _priors_are_penalties = True
    _held: Tensor | float = 0.0  # What sparse levels add to the training rows while they are held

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
        self.intercepts = tuple(  # Sparse levels hold the intercept themselves.
            each.predictor.intercept and not any(isinstance(term, Levels) for term in each.predictor.terms)
            for each in (*zero, main)
        )
        self.reml, self._names = False, encoding.names
        self.mean_module = ConstantMean(batch_shape=batch).requires_grad_(any(self.intercepts))
        self.covar_module = kernels[0] if len(kernels) == 1 else nn.ModuleList(kernels)
        self.slope_columns, self.offset_columns = main.slopes, main.offsets
        self.zero_columns: tuple[slice, list[int]] | None = None  # Its slopes' and its offsets'
        self.training_shift: tuple[float, ...] = ()

        def zeros(columns: slice, *batch: int) -> nn.Parameter | None:  # `LinearMean` would draw its start.
            count = columns.stop - columns.start
            return nn.Parameter(torch.zeros(*batch, count, dtype=x.dtype, device="cpu")) if count else None

        self.slopes = zeros(main.slopes, *(() if zero else batch))
        if zero:
            self.zero_slopes, self.zero_columns = zeros(zero[0].slopes), (zero[0].slopes, zero[0].offsets)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(table_model_state(state))

    def _fixed_design(self, inputs: tuple[Tensor, ...]) -> list[tuple[nn.Parameter, Tensor, list[str]]]:
        """Each parameter of the mean, with its (n, c, entries) columns and their names."""
        (x,), constant = inputs, self.mean_module.raw_constant
        outputs = x.new_ones(constant.numel()).diag()
        present = outputs * x.new_tensor(self.intercepts if self.zero_columns else self.intercepts[-1:])
        parts = [(constant, present.expand(len(x), -1, -1), ["Intercept"] * len(outputs))]
        places = [(self.slopes, self.slope_columns, outputs[:, 1:] if self.zero_columns else outputs)]
        places += [(self.zero_slopes, self.zero_columns[0], outputs[:, :1])] if self.zero_columns else []
        for slopes, columns, own in places:
            if slopes is not None:
                design = (own[None, :, :, None] * x[:, None, None, columns]).flatten(2)
                parts.append((slopes, design, self._names[columns] * own.shape[1]))
        return [part for part in parts if part[0].requires_grad]

    def _design(self, inputs: tuple[Tensor, ...]) -> Tensor:
        return torch.cat([design for _, design, _ in self._fixed_design(inputs)], 2).double()

    def _declared_mean(self) -> DeclaredMean:
        parts = self._fixed_design((Engine(self).input_kinds[0][:0],))
        names = [name for *_, own in parts for name in own]
        return DeclaredMean([parameter for parameter, *_ in parts], self._design, names, self.reml)

    def _sparse_levels(self) -> list[ScaleKernel]:
        return [each for each in self.modules() if isinstance(getattr(each, "base_kernel", None), FlatKernel)]

    def bound_levels(self, is_gaussian: bool) -> None:
        """Give any sparse levels the variance that bounds their spread."""
        for kernel in self._sparse_levels():
            kernel.outputscale = _LEVELS_VARIANCE[is_gaussian]

    def _num_levels(self) -> int:
        (x,), outputs = Engine(self).data.inputs, self.mean_module.raw_constant.numel()
        listed = isinstance(self.covar_module, nn.ModuleList)
        copies = 1 if listed else outputs - isinstance(self.likelihood, CategoricalLogitLikelihood)
        counts = [int(x[:, kernel.active_dims].max()) + 1 for kernel in self._sparse_levels()]
        return copies * sum(counts) - max(copies * len(counts) - outputs, 0)

    def _holding_levels(self) -> Iterator[None]:
        if not (scales := [kernel.raw_outputscale for kernel in self._sparse_levels()]):
            yield
        for _ in range(_ROUNDS * bool(scales)):
            evidence = Engine(self).quiet_evidence({})
            design, latent = evidence.data.design, evidence.mode.value[:, None]
            summands = {each.terms[0].summand for each in design.components if each.is_flat}
            with restoring(scales):
                own = torch.cat([design.of_summand(k, latent) for k in summands], 1)
                self._held = design.matmul(own).sum(2).T.squeeze(0)
                assign(scales, torch.full_like(flatten(scales), -torch.inf))
                try:
                    yield
                finally:
                    del self._held

    def add_nugget(self, places: list[list[int]]) -> None:
        """End each kernel with an effect for each distinct row of some columns, which `places` has by predictor."""

        def extended(kernel: Kernel, columns: list[int]) -> Kernel:
            if not columns:
                return kernel
            nugget = ScaleKernel(GroupKernel(active_dims=columns), outputscale_prior=Ceiling())
            return kernel + nugget.double()

        old = self.covar_module
        is_list = isinstance(old, nn.ModuleList)
        self.covar_module = nn.ModuleList(map(extended, old, cycle(places))) if is_list else extended(old, places[0])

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
            return MultivariateNormal(means + offset + self._held, self.covar_module(x))
        means = torch.stack([*means[:-1], means[-1] + offset]) + self._held
        if isinstance(self.covar_module, nn.ModuleList):
            parts = [kernel(x).unsqueeze(0) for kernel in self.covar_module]
        else:  # One call serves all, so that they share its factorisation.
            parts = [self.covar_module(x).unsqueeze(0)] * len(means)
        covariance = BlockDiagLinearOperator(CatLinearOperator(*parts, dim=0, output_device=x.device), block_dim=0)
        return MultitaskMultivariateNormal(means.movedim(0, -1), covariance, interleaved=False)
