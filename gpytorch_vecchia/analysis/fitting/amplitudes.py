"""Starting values for the variances of a kernel's terms, and for the noise."""

import math
from collections.abc import Callable, Set
from copy import copy

import torch
from gpytorch.kernels import IndexKernel
from gpytorch.likelihoods import BetaLikelihood
from torch import Tensor, nn
from torch.distributions import Gamma

from ...adapter import bases
from ...adapter.metric import inner_kernels
from ...adapter.terms import Term
from ...adapter.vectors import restoring, set_within
from ...likelihoods.families import Family, behaves_as
from ...numerics.inference import Observations
from ...numerics.latent import Structure
from ...numerics.latent.structure import is_field
from .defaults import is_default

_DEFAULT = math.log(2)  # The value at which GPyTorch starts a positive parameter


def _suggest(module: nn.Module, name: str, value: Tensor) -> None:
    """Set ``module.<name>`` if it is trainable and at its default. Unless it has one entry for each, take the least."""
    raw, constraint = getattr(module, f"raw_{name}", None), getattr(module, f"raw_{name}_constraint", None)
    if raw is not None and constraint is not None and raw.requires_grad and is_default(raw):
        value = value.view_as(raw) if value.numel() == raw.numel() else value.nan_to_num(torch.inf).min()
        set_within(raw, constraint, value.where(value.isfinite(), _DEFAULT))


def _suggest_noise(module: nn.Module, name: str, value: Tensor, family: Family) -> None:
    """As `_suggest`, given the value for a row of the usual weight. The parameter is that of a row of weight one."""
    if family.weights is not None:
        inverse = -getattr(module, "concentration_power", 1)
        powers = {"noise": 1, "task_noises": 1, "dispersion": 1, "concentration": inverse}
        value = value * family.weights.median() ** powers.get(name, 0)
    _suggest(module, name, value)


def _residual_variances(observations: Observations, mean: Tensor) -> Tensor:
    """Each output's variance about `mean`, where the targets are noisy values of f, and else NaN."""
    direct = observations.on_latent_scale()
    squares = mean * torch.nan if direct is None else (direct - mean).square()
    squares, weights = squares.view(len(mean), -1), observations.family.weights
    shares = ~squares.isnan() * (mean.new_ones(()) if weights is None else weights.clamp_max(weights.median())[:, None])
    variances = (shares * squares).nansum(0) / shares.sum(0)  # A row of small weight may be all noise.
    # log y has a long tail when the shape is small.
    return variances.clamp_max(2) if isinstance(observations.reference, Gamma) else variances


def at_usual_weight(observations: Observations) -> Observations:
    """For starting the mean. A dispersion that is still at its default suits a weight of one, and not of a million."""
    if not all(is_default(each) for each in observations.family.likelihood.parameters() if each.requires_grad):
        return observations
    twin = copy(observations)
    twin.family = observations.family.relative()
    return twin


def start_likelihood(observations: Observations, mean: Tensor) -> None:
    """Take the starting values that the likelihood, or that of each column, proposes."""
    for factor in observations.family.factors(observations.targets):
        present = factor.present & observations.counted
        for name, value in factor.family.starting_values(factor.targets[present], factor.latent(mean)[present]).items():
            if bool(value.isfinite().all()):
                _suggest_noise(factor.family.likelihood, name, value, factor.family)


def _start_noise(whole: Family, variances: Tensor) -> None:
    is_list = hasattr(whole.likelihood, "likelihoods")
    first = whole.gated or next(iter(whole.columns), whole)
    for family, own in zip(whole.columns, variances, strict=True) if is_list else [(first, variances)]:
        for module in family.likelihood.modules() if bool(own.isfinite().any()) else ():
            _suggest_noise(module, "noise", own, family)
            _suggest_noise(module, "task_noises", own, family)
            _suggest_noise(module, "concentration", 1 / own, family)
        if family.weights is not None:  # What the targets say nothing about starts at its default, at the usual weight.
            name = "scale" if behaves_as(family.likelihood, BetaLikelihood) else "concentration"
            _suggest(family.likelihood, name, _DEFAULT / family.weights.median())


def _start_tasks(tasks: IndexKernel, variances: Tensor, score: Tensor, kept: Set[Tensor]) -> None:
    """Start from the leading correlations of the residuals. A random factor often ends with the wrong signs."""
    factor = tasks.covar_factor
    if not (is_default(factor, kept, drawn=True) and factor.requires_grad and tasks.raw_var.requires_grad):
        return
    residuals = (score / score.norm(dim=0)).nan_to_num(0, 0, 0)
    eigenvalues, vectors = torch.linalg.eigh(residuals.T @ residuals)
    leading = (vectors * eigenvalues.clamp_min(0).sqrt())[:, -factor.shape[1] :]
    variances = variances.nan_to_num(_DEFAULT)
    factor.copy_((0.6 * variances).sqrt()[:, None] * leading)
    set_within(tasks.raw_var, tasks.raw_var_constraint, variances * (1 - 0.6 * leading.square().sum(1)))


def _start_slopes(term: Term, features: Tensor, residuals: Tensor, variance: Tensor) -> Tensor:
    """Start correlated slopes from the products of residuals within each level, and give the variance they explain."""
    ((kernel, _), columns, _), present = term.blends[0], residuals.isfinite()
    x, size = features[present][:, list(columns)], len(columns)
    levels = features[present][:, list(term.leaves[0].columns)].unique(dim=0, return_inverse=True)[1]

    def over_pairs(values: Tensor) -> Tensor:
        sums = torch.zeros_like(values).index_add(0, levels, values)
        return sums.T @ sums - values.T @ values

    matrix = over_pairs((x[:, :, None] * x[:, None]).flatten(1)).view(4 * (size,)).transpose(1, 2).reshape(size**2, -1)
    covariance = torch.linalg.pinv(matrix, 1e-9, hermitian=True) @ over_pairs(x * residuals[present, None]).flatten()
    eigenvalues, vectors = torch.linalg.eigh(covariance.view(size, size))
    root = torch.linalg.cholesky(vectors * eigenvalues.clamp(0.03 * variance, variance) @ vectors.T)
    set_within(kernel.raw_variance, kernel.raw_variance_constraint, root.diagonal().square())
    kernel.regressions.copy_((root / root.diagonal())[tuple(torch.tril_indices(size, size, -1, device=x.device))])
    return (x @ root).square().sum(1).mean()


def _is_new(term: Term) -> bool:
    """An index kernel starts at random, so only the defaults around it show that it has never been fitted."""
    return any(
        kernel.has_lengthscale and is_default(kernel.raw_lengthscale) for kernel, _ in inner_kernels(term.leaves)
    )


def start_amplitudes(
    observations: Observations, read: Callable[[], Structure], mean: Tensor, kept: Set[Tensor]
) -> None:
    """Give a tenth of the residual variance to the noise, and share the rest among the kernel's summands.

    Correlated slopes first take what they explain. Beside groups alone, the noise gets a share like each of theirs.

    Where the targets do not show that variance, only slopes move, so that their covariates' units do not matter.
    """
    variances, structure = _residual_variances(observations, mean), read()
    count, direct = len({term.summand for term in structure.terms}), observations.on_latent_scale()
    if direct is not None and observations.outputs is None and bool(variances > 0):
        for term in (term for term in structure.terms if term.blends):
            if all(p.requires_grad and is_default(p, kept) for p in term.amplitudes[0][0].parameters()):
                explained = _start_slopes(term, structure.features, direct - mean, variances[0])
                variances, count = (variances - explained).maximum(0.1 * variances), count - 1
    share = 0.1 if structure.dense_terms or any(map(is_field, structure.signatures)) else 1 / (count + 1)
    with restoring(kept):
        start_likelihood(observations, mean)
        _start_noise(observations.family, share * variances)
    shares = (1 - share) * variances / max(count, 1)
    wanted: dict[tuple[nn.Module, str], list[Tensor]] = {}
    for term in structure.terms:
        source = 0 if term.mixing is None else term.mixing.source
        own = shares[source] if isinstance(source, int) else shares.nanmean()
        if term.slopes:
            own = own.nan_to_num(_DEFAULT) / structure.features[:, list(term.slopes)].prod(1).square().mean()
        if term.basis is not None and term.basis.functions is bases.linear:
            own = own.nan_to_num(_DEFAULT) / structure.features[:, list(term.basis.leaf.columns)].square().mean(0)
        elif term.basis is not None and term.basis.functions is bases.polynomial:
            own = own.nan_to_num(_DEFAULT) / term.basis.at(structure.features).square().sum(1).mean()
        if term.amplitudes and not isinstance(term.amplitudes[0][0], IndexKernel):
            wanted.setdefault(term.amplitudes[0], []).extend(own.reshape(-1))
    for (kernel, name), values in wanted.items():
        if bool(torch.stack(values).isfinite().any()) and getattr(kernel, f"raw_{name}", None) not in kept:
            _suggest(kernel, name, torch.stack(values))
    for term in read().terms if observations.outputs else ():
        if term.mixing is not None and isinstance(term.mixing.source, IndexKernel) and _is_new(term):
            own = shares if term.scale is None else shares / term.scale
            with restoring(kept):
                _start_tasks(term.mixing.source, own, observations.derivatives(mean)[0], kept)
