"""A prediction, conditioned on a few more observations. The sites of the training rows stay as they are."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from ..._entry import entry_points
from ...likelihoods.predictive.points import square_root
from ...likelihoods.row_weights import as_matrices
from ...likelihoods.semidefinite import positive_part
from ...numerics.inference import Inference, LatentObservations, Observations, Sites, Start, settle_sites
from ...numerics.inference.response import Offset, responding
from ...numerics.latent.given import GivenDesign
from ...numerics.operators.base import require_dense
from ...numerics.solvers import IterativeSolver
from .distribution import PredictiveCovarianceLinearOperator
from .noisy import SampledLinearOperator

_MOST_EXACT = 256  # Points whose variance is found by solves, because the new rows explain most of it
_MOSTLY = 0.8


class Update(NamedTuple):
    """With C the covariance of f with the new rows, the mean gains C `pull`, and the covariance loses C `gain` Cᵀ."""

    pull: Tensor
    gain: Tensor


def _update(sites: Sites, mean: Tensor, covariance: Tensor) -> Update:
    """The sites' rows are those of all the members of a batch, and `mean` is (members, rows × outputs)."""
    members, size = mean.shape
    own = as_matrices(sites.weights).unflatten(0, (members, -1)).permute(0, 2, 3, 1).diag_embed()
    weights = own.permute(0, 3, 1, 4, 2).reshape(members, size, size)
    score = sites.centred(mean.view_as(sites.centre)).score.view(members, size, 1)
    solved = torch.linalg.solve(
        weights @ covariance + torch.ones_like(mean).diag_embed(), torch.cat([score, weights], 2)
    )
    return Update(solved[:, :, :1], (solved[:, :, 1:] + solved[:, :, 1:].mT) / 2)


@torch.no_grad()
def _settled(
    kind: Inference, rows: Observations, mean: Tensor, covariance: Tensor, start: Sites | None = None
) -> Sites:
    """By the loop that the training rows go through, with the members as independent parts of one dense model."""
    root = torch.block_diag(*square_root(covariance))
    design = GivenDesign(root.view(len(rows.targets), -1, len(root)))
    data = LatentObservations(rows, _by_row(rows, mean.detach()), design)
    return settle_sites(kind, design.precision()[0], data, IterativeSolver(), 0, Start(0 * root[0], start))[1]


def _by_row(rows: Observations, values: Tensor) -> Tensor:
    return values.view(-1) if rows.outputs is None else values.view(-1, rows.outputs)


def _tangent(rows: Observations, f: Tensor) -> Sites:
    return Sites(f := _by_row(rows, f), *rows.derivatives(f)[::2])


def _offset_evidence(rows: Observations, sites: Sites, mean: Tensor, covariance: Tensor, kind: Offset) -> Tensor:
    """What `responding` asks for."""
    sites = _settled(kind, rows, mean, covariance, sites)
    with torch.no_grad():
        pull, gain = _update(sites, mean, covariance)
    return kind.log_ratio(rows, sites) + (pull[:, :, 0] * mean).sum() + ((pull * pull.mT - gain) * covariance).sum() / 2


def update_from(
    kind: Inference, rows: Observations, mean: Tensor, covariance: Tensor, targets: Tensor, is_tracked: bool
) -> Update:
    """For new rows whose latent values have this (members, size) `mean` and `covariance` under the posterior so far.

    Args:
        is_tracked: whether any gradient that is wanted passes through those two, or through the likelihood.
    """
    if rows.is_gaussian:
        sites = _tangent(rows, mean)
        if targets.requires_grad:  # The score is W (y − f).
            direct = rows.family.on_latent_scale(targets.double().reshape(sites.centre.shape))
            assert direct is not None
            sites = sites._replace(score=sites.centred(sites.centre - (direct - direct.detach()).nan_to_num(0)).score)
        return _update(sites, mean, covariance)
    sites = _settled(kind, rows, mean, covariance)
    if not kind.uses_variances:  # One more step of Newton's method carries the mode's derivative.
        sites = _tangent(rows, mean + (covariance @ _update(sites, mean, covariance).pull)[:, :, 0])
    elif is_tracked:
        own = [each.detach().requires_grad_() for each in (mean, covariance)]
        trainable = [each for each in rows.family.likelihood.parameters() if each.requires_grad]
        evidence = partial(_offset_evidence, rows, sites, own[0], own[1])
        sites = responding(kind, sites, evidence, [mean, covariance, *trainable], [*own, *trainable])
    return _update(sites, mean, covariance)


@entry_points
class ConditionedLinearOperator(SampledLinearOperator):
    """Σ − C `gain` Cᵀ. `joint` covers the new rows and then the test points, and has these first `columns`."""

    def __init__(self, joint: PredictiveCovarianceLinearOperator, columns: Tensor, gain: Tensor, outputs: int) -> None:
        super().__init__(joint, columns, gain, outputs=outputs)
        self._whole, self._gain, self._new, self._outputs = joint, gain, columns.shape[1], outputs
        self._among_new, self._across = columns[: self._new], columns[self._new :]

    def _size(self) -> torch.Size:
        return torch.Size([*self._gain.shape[:-2], len(self._across), len(self._across)])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._with_gain(self._gain.expand(*batch_shape, -1, -1))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._with_gain(self._gain.unsqueeze(dim))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._with_gain(self._gain.permute(*dims, -2, -1))

    def _with_gain(self, gain: Tensor) -> LinearOperator:
        return ConditionedLinearOperator(self._args[0], self._args[1], gain, self._outputs)

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        return DenseLinearOperator(self.to_dense()[(*batch_indices, ...)][..., row_index, :][..., col_index])

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        c = self._outputs
        if torch.equal(*torch.broadcast_tensors(row_index // c, col_index // c)):
            return self.point_covariances()[(*batch_indices, row_index // c, row_index % c, col_index % c)]
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    def _matmul(self, rhs: Tensor) -> Tensor:
        own = self._whole[self._new :, self._new :] @ rhs
        return own - self._across @ (self._gain @ (self._across.T @ rhs))

    def to_dense(self) -> Tensor:
        require_dense(self.shape)
        return self._whole.to_dense()[self._new :, self._new :] - self._across @ self._gain @ self._across.T

    def point_covariances(self) -> Tensor:
        """The estimator's error would swamp a variance that has mostly been explained, so those are found exactly."""
        c, first = self._outputs, self._new // self._outputs
        before, across = self._whole.point_covariances()[first:], self._across.view(-1, c, self._new)
        loss = across @ self._gain[..., None, :, :] @ across.mT
        shares = (loss.diagonal(0, -2, -1) / before.diagonal(0, -2, -1)).detach().nan_to_num(0)
        shares, points = shares.view(-1, len(before), c).amax((0, 2)).topk(min(_MOST_EXACT, len(before)))
        if len(points := points[shares > _MOSTLY]):
            before = before.index_copy(0, points, self._whole.exact_point_covariances(first + points))
        after = before - loss
        floor = 1e-9 * before.diagonal(0, -2, -1)
        return after + (floor - after.diagonal(0, -2, -1)).clamp_min(0).diag_embed()

    def _diagonal(self) -> Tensor:
        return self.point_covariances().diagonal(0, -2, -1).flatten(-2)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        """Draws from before, less their regression on the new rows, plus that on the rows' own conditioned draws."""
        if self.size(-1) <= _MOST_EXACT:
            return super().zero_mean_mvn_samples(num_samples)
        batch = self.batch_shape
        draws = self._whole.zero_mean_mvn_samples(num_samples * batch.numel()).view(num_samples, *batch, -1, 1)
        rest = positive_part((self._gain - self._gain @ self._among_new @ self._gain).detach().double())
        root = torch.linalg.cholesky(rest + (1e-10 * rest.diagonal(0, -2, -1) + 1e-100).diag_embed()).to(draws)
        new = draws[..., : self._new, :]
        return (draws[..., self._new :, :] - self._across @ (self._gain @ new - root @ torch.randn_like(new)))[..., 0]

    def _choose_root_method(self) -> str:
        return "cholesky"


def conditioned(
    predict: Callable[[tuple[Tensor, ...]], MultivariateNormal],
    update: Callable[[Tensor, Tensor], Update],
    new: tuple[Tensor, ...],
    inputs: tuple[Tensor, ...],
    rank: int,
) -> MultivariateNormal:
    """The prediction at `inputs`, given observations at `new` ones.

    Args:
        update: takes the new rows' mean and covariance, in float64.
        rank: the dimensions of the first input without a batch.
    """
    own, given = new[0].shape[:-rank], inputs[0].shape[:-rank]
    batch, count, q = torch.broadcast_shapes(own, given), new[0].shape[-rank], inputs[0].shape[-rank]
    # Test points in leading batch dimensions share the new rows, and so are predicted together with them.
    shared = batch[: len(batch) - len(own)] if batch[: len(batch) - len(own)].numel() * q <= 512 else torch.Size()
    rest, parts = batch[len(shared) :], []
    for first, second in zip(new, inputs, strict=True):
        row = second.shape[len(given) + 1 :]
        second = second.expand(*batch, q, *row).reshape(shared.numel(), *rest, q, *row).movedim(0, len(rest))
        second = second.flatten(len(rest), len(rest) + 1)
        parts.append(torch.cat([first.to(second).expand(*rest, count, *row), second], len(rest)))
    latent = predict(tuple(parts))
    outputs = latent.num_tasks if isinstance(latent, MultitaskMultivariateNormal) else None
    c, joint, dtype = outputs or 1, latent.lazy_covariance_matrix, latent.loc.dtype
    size, mean = count * c, latent.mean.reshape(*rest, -1).double()

    def unfolded(x: Tensor) -> Tensor:
        """From (*rest, points, k) to (*batch, q c, k)."""
        x = x.unflatten(-2, (shared.numel(), q * c)).movedim(-3, 0)
        return x.reshape(*batch, q * c, x.shape[-1])

    is_lazy = isinstance(joint, PredictiveCovarianceLinearOperator)
    if is_lazy and not batch and q and not mean.requires_grad:
        columns = joint.first_columns(size)
        pull, gain = update(mean[:size], (columns[:size] + columns[:size].T) / 2)
        across, covariance = columns[size:], ConditionedLinearOperator(joint, columns.to(dtype), gain.to(dtype), c)
    else:
        whole = (joint.exact_dense() if is_lazy else joint.to_dense()).double()
        pull, gain = update(mean[..., :size], whole[..., :size, :size])
        tests = whole[..., size:, size:].reshape(*rest, *[shared.numel(), q * c] * 2).diagonal(0, -4, -2)
        across, tests = unfolded(whole[..., size:, :size]), tests.movedim(-1, 0).reshape(*batch, q * c, q * c)
        covariance = DenseLinearOperator((tests - across @ gain @ across.mT).to(dtype))
    mean = (unfolded(mean[..., size:, None]) + across @ pull)[..., 0].to(dtype).contiguous()
    return type(latent)(mean if outputs is None else mean.unflatten(-1, (q, c)), covariance)
