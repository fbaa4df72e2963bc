"""Some of a model's terms: which columns and summands a name stands for, and the posterior of the rest."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, DiagLinearOperator
from torch import Tensor

from .._errors import UnsupportedError
from ..adapter.terms import Term, features_of
from ..model.coefficients import Coefficients, coefficients_of
from ..model.composite.regions import region_of
from ..model.engine import Engine
from ..model.gp import evaluating
from ..model.prediction.joint import Joint
from .centring import fixed_columns
from .effect_points import parts_of, plain_name
from .encoding import Placed
from .models import TableGP
from .readers import Numbers
from .results import FixedEffects
from .tables import suggestion


class Selection(NamedTuple):
    """What is left out.

    Attributes:
        terms: for each output, the numbers of its terms. One more than the last stands for any nugget.
        values: by encoded column, the value that takes a fixed effect or an offset out.
    """

    fixed: FixedEffects
    terms: list[set[int]]
    values: dict[int, float]

    def keeps(self, term: Term) -> bool:
        """For one of the kernel's."""
        output = 0 if term.mixing is None else term.mixing.source
        assert isinstance(output, int)
        return self.fixed.predictors[output].term_of(term.summand) not in self.terms[output]

    @property
    def unread(self) -> set[int]:
        """The encoded columns that nothing kept needs."""
        columns: tuple[set[int], set[int]] = set(), set(self.values)
        for placed, dropped in zip(self.fixed.predictors, self.terms, strict=True):
            for k, roles in enumerate(placed.terms):
                columns[k in dropped].update(*roles.values())
        return columns[1] - columns[0]

    def replaced(self, x: Tensor) -> Tensor:
        x = x.clone()
        x[:, list(self.values)] = x.new_tensor(list(self.values.values()))
        return x

    def shares(self, x: Tensor) -> Tensor:
        """(q, c, F): how the fixed effects' functionals add to f, so that what is left out is a centred term."""
        fixed, parts, new = self.fixed, [], self.replaced(x)
        outputs = x.new_ones(len(fixed.predictors)).diag()
        for k, each in fixed.centring:
            own = fixed_columns(placed := fixed.predictors[k], new) - fixed_columns(placed, x) * (
                each.summand not in self.terms[k]
            )
            parts.append((own @ each.coefficients.to(x))[:, None] * outputs[k, :, None])
        for levels in fixed.levels:
            is_dropped = fixed.predictors[levels.output].predictor.terms.index(levels.term) in self.terms[levels.output]
            parts.append(is_dropped * outputs[levels.output, :, None].expand(len(x), -1, 1))
        return torch.cat([x.new_zeros(len(x), len(outputs), 0), *parts], 2)


def _offset_names(fixed: FixedEffects, placed: Placed) -> dict[str, int]:
    pairs = zip(placed.predictor.offsets, placed.offsets, strict=True)
    return {fixed.encoding.names[j] if isinstance(source, int) else f"offset({source})": j for source, j in pairs}


def without(model: TableGP, fixed: FixedEffects, names: Any) -> Selection:
    """All but the terms of these `names`. A term of numbers goes to its training mean, and one of labels to zero."""
    names, encoding, (x,) = [names] if isinstance(names, str) else names, fixed.encoding, Engine(model).data.inputs
    if not isinstance(names, Iterable):
        raise TypeError(f"exclude must be a term's name or a list of them, not {names!r}.")
    wanted, known = {plain_name(str(name)): name for name in names}, dict[str, None]()
    terms, values = list[set[int]](), dict[int, float]()
    for placed in fixed.predictors:
        parts, offsets = parts_of(encoding, placed), _offset_names(fixed, placed)
        known |= dict.fromkeys([*parts, *offsets])
        chosen = [part for name, part in parts.items() if plain_name(name) in wanted]
        terms.append(own := {k for part in chosen for k in part.summands})
        own.update([len(placed.terms)] * any(placed.predictor.terms[k].may_need_nugget for k in own))
        values |= {j: 0.0 for name, j in offsets.items() if plain_name(name) in wanted}
        for part in chosen:
            are_numbers = all(isinstance(each, Numbers) for each in part.variables.values())
            values |= {
                j: float(x[:, j].mean() if are_numbers else -encoding.centre[j] / encoding.scale[j]) for j in part.fixed
            }
    if unknown := [name for plain, name in wanted.items() if plain not in map(plain_name, known)]:
        raise ValueError(
            f"The model has no term {unknown[0]!r}. {suggestion(unknown[0], known).replace('columns', 'terms')}"
        )
    return Selection(fixed, terms, values)


def joint_at(engine: Engine, selection: Selection, x: Tensor) -> Joint:
    """The kept terms' posterior at some encoded rows."""
    region = region_of(engine, torch.arange(len(x), device=x.device), {}, split=True)
    features = features_of(engine.prior(x).lazy_covariance_matrix)
    return Joint(region.posterior, region.geometries, features).among(selection.keeps)


def _covariances(
    engine: Engine, joint: Joint, x: Tensor, shares: Tensor, fixed: FixedEffects, coefficients: Coefficients | None
) -> Tensor:
    posterior, total = joint.posterior, joint.covariances()
    functionals = fixed.functionals(engine, posterior.design.released) if bool(shares.any()) else None
    if functionals is not None:
        solved = posterior.covariance_matmul(functionals)
        cross = (joint.by_output(solved) + shares @ (functionals.T @ solved) / 2) @ shares.mT
        total = total + cross + cross.mT
    if coefficients is None:
        return total
    response = coefficients.response(engine, posterior.approximation)
    moves = coefficients.design((x,)) + joint.by_output(response)
    moves = (moves if functionals is None else moves + shares @ (functionals.T @ response)) @ coefficients.narrowing
    return total + moves @ moves.mT


@torch.no_grad()
def kept_latent(model: TableGP, selection: Selection, x: Tensor, with_spread: bool) -> MultivariateNormal:
    """The posterior of what is kept of f, at each row by itself."""
    engine, fixed, shares, x = evaluating(model), selection.fixed, selection.shares(x), selection.replaced(x)
    if with_spread and bool(shares.any()) and engine.independent_size() is not None:
        raise UnsupportedError(
            "In blocks, a prediction without a smooth or a field has no variance, since that term's level is spread "
            "over them all. Use scale='link' without return_std, or fit without block_size."
        )
    with engine.together():
        coefficients = coefficients_of(engine, model.prediction_options.mean_uncertainty)
        mean = model.forward(x).mean.reshape(len(x), -1).clone()
        mean += shares @ fixed.latent_means(engine, None)[0] if bool(shares.any()) else 0
        covariances = torch.ones_like(mean).diag_embed()
        for rows, own in engine.regions((x,)):
            mean[rows] += (joint := joint_at(own, selection, x[rows])).mean()[:, :, 0]
            if with_spread:
                covariances[rows] = _covariances(own, joint, x[rows], shares[rows], fixed, coefficients)
    covariances.diagonal(0, 1, 2).clamp_min_(1e-10)
    if mean.shape[1] == 1:
        return MultivariateNormal(mean[:, 0], DiagLinearOperator(covariances[:, 0, 0]))
    return MultitaskMultivariateNormal(mean, BlockDiagLinearOperator(DenseLinearOperator(covariances)))
