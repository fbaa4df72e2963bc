"""Gaussian variational inference: each site takes the slope and curvature of its row's expected log likelihood."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...likelihoods.predictive.points import square_root
from . import softmax
from .observations import Observations
from .rules import MOST_HALVINGS, joint_rule, line_rule
from .sites import LONGEST, WIDEST, Inference, Sites, newton_step
from .tilted import parameter_tangent

_DISAGREEMENT = 0.02  # Between the even and the odd nodes, as a root mean square, above which the step is halved
_VALUE_DISAGREEMENT = 0.002  # The same for the objective, in which the errors of similar rows add up
_LEAST_VARIANCE = 1e-10  # An output without a field still needs its curvature, which differences over this give.
_LEAST_LOG = -1e30  # Stands for a log likelihood that overflows.


class Variational(Inference):
    """The evidence is a lower bound. Sites may be indefinite, since clipping them would spoil its gradient."""

    name, title = "variational", "variational inference"
    tolerances = 2e-5, 5e-3

    def update(self, rows: Observations, sites: Sites, damping: float) -> tuple[Sites, Tensor]:
        if rows.family.ignores_shift:
            return softmax.update(rows, sites, damping)
        return (_update_factors if rows.family.factorises else _update_rows)(rows, sites, damping)

    def log_ratio(self, rows: Observations, sites: Sites) -> Tensor:
        """Σ E log [p(y | f) / site] under the rows' marginals."""
        if rows.family.ignores_shift:
            return softmax.log_ratio(rows, sites)
        return (_expected_by_factor if rows.family.factorises else _expected_by_row)(rows, sites)


@torch.no_grad()
def expected_scores(rows: Observations, sites: Sites) -> Tensor:
    """The slope of the log likelihood in each value of f, averaged over its row's marginal."""
    if rows.family.factorises:
        return _hermite_moments(rows, sites)[0][1] / sites.deviations
    if rows.family.ignores_shift:
        return softmax.expected_scores(rows, sites)
    terms = (torch.tensordot(weights, rows.scores(f), 1) for _, f, weights in _nodes(sites, _root(sites)))
    return sum(terms, torch.zeros_like(sites.centre))


def _line(sites: Sites) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Standardised nodes, their values of f, and their weights. Under a log link, a wide marginal needs more reach."""
    deviations = sites.deviations
    for nodes, log_weights in line_rule(deviations, sites.halvings, min(5 + float(deviations.max()) / 2, 8.0)):
        yield nodes, torch.addcmul(sites.centre, nodes, deviations), log_weights.exp()


@torch.no_grad()
def _hermite_moments(rows: Observations, sites: Sites, limit: float = _DISAGREEMENT) -> tuple[Tensor, Sites]:
    """E[Heₖ(z) log p] for k from 0 to 4, which are the expected derivatives in units of the standard deviation."""
    base = rows.factor_log_probs(sites.centre)
    sums = base.new_zeros(6, base.numel())
    for nodes, f, weights in _line(sites):
        z, logs = nodes.flatten(), (rows.factor_log_probs(f) - base).nan_to_num_(_LEAST_LOG).clamp_min_(_LEAST_LOG)
        signs = 1 - 2 * (torch.arange(len(z), device=z.device) % 2)
        polynomials = torch.stack([z**0, z, z**2 - 1, z**3 - 3 * z, z**4 - 6 * z**2 + 3, signs])
        sums += (polynomials * weights.flatten()) @ logs.flatten(1)
    if sites.halvings < MOST_HALVINGS and bool((sums[5] / (1 + sums[2].abs())).square().mean().sqrt() > limit):
        return _hermite_moments(rows, sites._replace(halvings=sites.halvings + 1), limit)
    sums[0] += base.flatten()
    return sums[:5].view(5, *base.shape), sites


def _update_factors(rows: Observations, sites: Sites, damping: float) -> tuple[Sites, Tensor]:
    """One Newton step in each latent value's mean and standard deviation, with its cavity held fixed."""
    moments, sites = _hermite_moments(rows, sites)
    shift, stretch = newton_step(sites, *moments[1:])
    updated, mismatch = sites.towards(shift, (2 * stretch).exp(), damping)
    return updated._replace(weights=updated.weights.clamp_min(0)) if rows.log_concave else updated, mismatch


def _expected_by_factor(rows: Observations, sites: Sites) -> Tensor:
    moments, sites = _hermite_moments(rows, sites, _VALUE_DISAGREEMENT)
    total = moments[0].sum() + (sites.own_weights * sites.deviations.square()).sum() / 2
    if rows.factor_log_probs(sites.centre).requires_grad:
        total = total + sum(parameter_tangent(rows, f, weights, sites.centre) for _, f, weights in _line(sites))
    return total


def _root(sites: Sites) -> Tensor:
    """One of each row's covariance."""
    assert sites.covariances is not None
    return square_root(sites.covariances + _LEAST_VARIANCE * torch.ones_like(sites.centre[0]).diag())


def _nodes(sites: Sites, spread: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """As `_line`, for f = centre + `spread` z with an (n, c, c) `spread`."""
    flat = spread.flatten(0, 1).T.contiguous()
    for nodes, weights in joint_rule(spread.shape[2], sites.centre):
        yield nodes, torch.addmm(sites.centre.flatten(), nodes, flat).view(-1, *sites.centre.shape), weights


def _update_rows(rows: Observations, sites: Sites, damping: float) -> tuple[Sites, Tensor]:
    """The targets are the exact derivatives of the rule's own sum, so the gradient is exact however coarse that is."""
    assert sites.covariances is not None
    spread, (n, c) = _root(sites), sites.centre.shape
    sums = spread.new_zeros(1 + c, n * c)
    for nodes, f, weights in _nodes(sites, spread):
        scores = rows.scores(f).nan_to_num_(0, -_LEAST_LOG, _LEAST_LOG)
        sums += (torch.cat([torch.ones_like(nodes[:, :1]), nodes], 1).T * weights) @ scores.flatten(1)
    # From here on, all is in coordinates in which the row's marginal is a standard normal.
    slopes = spread.mT @ sums.T.view(n, c, 1 + c)
    lower, eye = slopes[:, :, 1:].tril(), torch.eye(c, dtype=spread.dtype, device=spread.device)
    gap = -(lower + lower.tril(-1).mT) - spread.mT @ sites.weights @ spread
    pull = slopes[:, :, :1] - spread.mT @ sites.score[:, :, None]
    size = torch.linalg.matrix_norm(gap)[:, None, None]
    definite = torch.linalg.cholesky_ex(gap + 0.5 * eye).info[:, None, None] == 0
    share = (WIDEST / size).where(definite, 0.5 / size).clamp_max(1)  # No variance is more than doubled.
    precision = eye + share * gap
    shift = torch.linalg.solve(precision, share * pull)
    share_of_pull = share * (LONGEST / shift.norm(dim=1, keepdim=True)).clamp_max(1)
    back = torch.linalg.solve_triangular(spread, eye, upper=False)
    change = back.mT @ (damping * share * gap) @ back
    change, score = (change + change.mT) / 2, sites.score + (back.mT @ (damping * share_of_pull * pull))[:, :, 0]
    covariances = torch.linalg.solve(eye + sites.covariances @ change, sites.covariances)
    updated = sites._replace(
        score=score, weights=sites.weights + change, covariances=(covariances + covariances.mT) / 2
    )
    mismatch = shift.square().sum(1).clamp_max(LONGEST**2) + (share * size)[:, 0].clamp_max(2).square() / 2
    return updated, mismatch / c


def _expected_by_row(rows: Observations, sites: Sites) -> Tensor:
    spread = _root(sites)
    terms = (weights @ rows.row_log_probs(f).sum(1) for _, f, weights in _nodes(sites, spread))
    return sum(terms, (spread * (sites.weights @ spread)).sum() / 2)
