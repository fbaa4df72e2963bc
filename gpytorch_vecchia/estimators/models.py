"""The `VecchiaGP` behind the estimators."""

from collections.abc import Iterator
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
from .priors import Ceiling, raw_mixing_of, variance_of
from .terms import Levels

_LEVELS_VARIANCE = {True: 1e6, False: 9.0}  # With normal noise and without: the bound on many fixed levels' spread
_ROUNDS = 2  # Of maximum likelihood, between those levels and the other parameters


_variance_of, _raw_mixing_of = variance_of, raw_mixing_of  # Older pickles name these.


class TableGP(VecchiaGP):
    """A constant, slopes, an offset and a kernel, over the columns of an :class:`Encoding`.

    Several outputs each have their own constant and slopes. They share `covar_module`, unless that is a list with a
    kernel for each. The offset goes to the last of them. If the encoding has a second predictor, that is the first
    output's, and its slopes are `zero_slopes`. A dispersion is one more output after those. Its constant and slopes are
    ordinary parameters like the noise that they replace, so that REML serves them.

    Attributes:
        training_shift: empty, or what each output's mean gains in the rows that the last column marks as training's.
        reml: whether a fit integrates the constants and the slopes out.
        held: the names in the table of what the user holds.
        stated: by their places in `coefficients`, those with a prior, and those that are held with their values.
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
        (main, *zero), batch = encoding.of_means, torch.Size([outputs] if outputs > 1 else [])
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
        self.held, self.stated = frozenset[str](), dict[tuple[int, int], float | None]()
        self.dispersion_columns: tuple[slice, list[int]] | None = None
        for own in encoding.of_dispersion:
            self.dispersion_columns, count = (own.slopes, own.offsets), own.slopes.stop - own.slopes.start
            self.dispersion = nn.ParameterList(torch.zeros((), dtype=x.dtype, device="cpu") for _ in range(1 + count))
            self.dispersion[0].requires_grad_(own.predictor.intercept)

    @torch.no_grad()
    def start_dispersion(self, x: Tensor, level: float, constant: float) -> None:
        """As near to this `level` in the rows as it can be. Without an intercept, the `constant` stands for one."""
        assert self.dispersion_columns is not None
        (slopes, offsets), (first, *others) = self.dispersion_columns, self.dispersion
        has_intercept = torch.full_like(x[:, :1], first.requires_grad)
        design, constant = torch.cat([has_intercept, x[:, slopes]], 1), constant * (not first.requires_grad)
        wanted = design.T @ (level - constant - x[:, offsets].sum(1))
        assign([first, *others], torch.linalg.pinv(design.T @ design, hermitian=True) @ wanted)
        first.add_(constant)

    def coefficient_parameters(self) -> list[Tensor]:
        own = [self.mean_module.raw_constant, self.slopes, self.zero_slopes if self.zero_columns else None]
        return [each for each in own if each is not None] + list(self.dispersion if self.dispersion_columns else ())

    def _blocks(self, changes: dict[Tensor, Tensor] | None = None) -> list[tuple[Tensor, slice, list[int]]]:
        """For each predictor: its outputs' constants and slopes, or the `changes` of those, and its columns."""

        def read(parameter: Tensor) -> Tensor:
            return parameter if changes is None else changes.get(parameter, torch.zeros_like(parameter))

        constants, blocks, start = read(self.mean_module.raw_constant).view(-1, 1), [], 0
        parts = [(self.zero_slopes, *self.zero_columns)] if self.zero_columns else []
        parts.append((self.slopes, self.slope_columns, self.offset_columns))
        for own, has_intercept, (slopes, columns, offsets) in zip(
            constants.chunk(len(parts)), self.intercepts, parts, strict=True
        ):
            own = own if has_intercept else torch.zeros_like(own)
            own = own if slopes is None else torch.cat([own, read(slopes).view(len(own), -1)], 1)
            for (k, j), value in self.stated.items():
                if value is not None and start <= k < start + len(own):
                    own = own.clone()
                    own[k - start, j] = value * (changes is None)
            blocks.append((own, columns, offsets))
            start += len(own)
        if self.dispersion_columns:
            blocks.append((torch.stack(list(map(read, self.dispersion)))[None], *self.dispersion_columns))
        return blocks

    def coefficients(self, changes: dict[Tensor, Tensor] | None = None) -> list[Tensor]:
        """Each output's constant and then its slopes, or the `changes` of those."""
        return [row for own, *_ in self._blocks(changes) for row in own]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(table_model_state(state))

    def _fixed_design(self, inputs: tuple[Tensor, ...]) -> list[tuple[nn.Parameter, Tensor, list[str]]]:
        """Each parameter of the mean, with its (n, c, entries) columns and their names."""
        (x,), constant = inputs, self.mean_module.raw_constant
        outputs = x.new_ones(constant.numel()).diag()
        present = outputs * x.new_tensor(self.intercepts if self.zero_columns else self.intercepts[-1:])
        places = [(self.slopes, self.slope_columns, outputs[:, 1:] if self.zero_columns else outputs)]
        places += [(self.zero_slopes, self.zero_columns[0], outputs[:, :1])] if self.zero_columns else []
        free = x.new_ones(len(outputs), 1 + max(columns.stop - columns.start for _, columns, _ in places))
        for place in (place for place, value in self.stated.items() if value is not None):
            free[place] = 0
        parts = [(constant, (present * free[:, :1]).expand(len(x), -1, -1), ["Intercept"] * len(outputs))]
        for slopes, columns, own in places:
            if slopes is not None:
                design = own[:, :, None] * free[:, None, 1 : 1 + slopes.shape[-1]] * x[:, None, None, columns]
                parts.append((slopes, design.flatten(2), self._names[columns] * own.shape[1]))
        return [part for part in parts if part[0].requires_grad]

    def _design(self, inputs: tuple[Tensor, ...]) -> Tensor:
        design = torch.cat([design for _, design, _ in self._fixed_design(inputs)], 2).double()
        return nn.functional.pad(design, (0, 0, 0, 1)) if self.dispersion_columns else design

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
        """End each kernel with an effect for each distinct row of some columns, which `places` has by output."""

        def extended(kernel: Kernel, columns: list[int]) -> Kernel:
            if not columns:
                return kernel
            nugget = ScaleKernel(GroupKernel(active_dims=columns), outputscale_prior=Ceiling())
            return kernel + nugget.to(self.mean_module.raw_constant)

        old = self.covar_module
        is_list = isinstance(old, nn.ModuleList)
        self.covar_module = nn.ModuleList(map(extended, old, places)) if is_list else extended(old, places[0])

    def forward(self, x: Tensor) -> MultivariateNormal:
        blocks = []
        for own, slopes, offsets in self._blocks():
            block = own[:, 0] + x[..., slopes] @ own[:, 1:].T
            blocks.append(
                block + nn.functional.pad(x[..., offsets].sum(-1, True), (len(own) - 1, 0)) if offsets else block
            )
        means = torch.cat(blocks, -1).movedim(-1, 0)
        if self.training_shift:
            means = means + x.new_tensor(self.training_shift).view(-1, *[1] * (x.dim() - 1)) * x[..., -1]
        means = means + self._held
        if len(means) == 1:
            return MultivariateNormal(means[0], self.covar_module(x))
        if isinstance(self.covar_module, nn.ModuleList):
            parts = [kernel(x).unsqueeze(0) for kernel in self.covar_module]
        else:  # One call serves all, so that they share its factorisation.
            parts = [self.covar_module(x).unsqueeze(0)] * len(means)
        covariance = BlockDiagLinearOperator(CatLinearOperator(*parts, dim=0, output_device=x.device), block_dim=0)
        return MultitaskMultivariateNormal(means.movedim(0, -1), covariance, interleaved=False)
