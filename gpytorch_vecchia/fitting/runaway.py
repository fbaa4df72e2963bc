"""Objectives that reward a useless answer: Laplace's on sparse data, and those with no finite optimum."""

import torch
from torch import Tensor

from .._warnings import quietly
from ..inference import Evidence, LaplaceError, advised_kind, laplace_error
from ..likelihoods import TweedieLikelihood
from ..objective import objective_name
from .descent import Descent
from .problem import Problem
from .review import Finding

_MATERIAL, _GROSS = 0.2, 0.5  # Of `LaplaceError.shift`
_RULED_OUT = 2.0  # Of `LaplaceError.excess`. Poisson counts would be predicted about seven times too high.
_FIRST_LOOK, _INTERVAL = 10, 5  # Iterations
_MOVING = 0.5  # In a free coordinate, which for a positive parameter is its logarithm, between two looks
_NOISELESS = 1e3  # The field's variance over the noise's
_UNBOUNDED = 2e6  # The same, beyond where the estimators' bound on Gaussian noise would hold it
_LEAST_POWER = 1.02


def wrong_inference(problem: Problem, evidence: Evidence) -> Finding | None:
    """Notices that a better kind of inference would move Laplace's answer. It costs about one evaluation."""
    better, error = advised_kind(evidence.data.rows), LaplaceError()
    if evidence.kind.uses_variances or not better.uses_variances:
        return None
    with quietly(), problem.attempt():
        error = laplace_error(better, evidence.data, evidence.mode, evidence.sites, problem.model.solver)
    symptom = (
        f"the first step of {better.title} moves the latent means by {min(error.shift, 10):.1f} standard deviations"
    )
    if error.excess > _RULED_OUT:
        symptom = "its posterior reaches far into values that the training data rule out"
    elif error.shift < _MATERIAL:
        return None
    is_gross = error.shift > _GROSS or error.excess > _RULED_OUT
    return Finding(
        f"Laplace's approximation is {'far ' * is_gross}off here, as it is where each row says little: {symptom}. "
        f"Variances, predicted means and totals are then biased. Use inference={better.name!r} with "
        f"{objective_name(better.name)}.",
        is_failure=is_gross,
    )


@torch.no_grad()
def copies_without_noise(evidence: Evidence, ratio: float = _NOISELESS) -> Finding | None:
    """Weights above one stand for identical copies, and a continuous response explains those best with no noise."""
    rows, data = evidence.data.rows, evidence.data
    if rows.multipliers is None or not bool((repeated := rows.multipliers > 1 + 1e-6).any()):
        return None
    information = (data.as_matrices(evidence.sites.weights) * data.design.prior_variances()).sum((1, 2))
    information = (information / rows.multipliers)[repeated & (rows.targets.view(len(repeated), -1) != 0).any(1)]
    is_continuous = bool(rows.targets.nan_to_num().frac().any()) or rows.on_latent_scale() is not None
    if not (is_continuous and bool(information.median() > ratio)):
        return None
    return Finding(
        "The noise has all but vanished, perhaps because a weight above one stands for identical copies of its row, "
        "which look like exact measurements. Divide the weights by the largest, or give known variances to "
        "FixedNoiseGaussianLikelihood.",
        is_failure=False,
    )


@torch.no_grad()
def tweedie_on_counts(problem: Problem) -> Finding | None:
    """As its power nears one, the density of a Tweedie gathers on a lattice, and is unbounded if the targets do too."""
    for each in problem.mll.likelihood.modules():
        if isinstance(each, TweedieLikelihood) and each.raw_power.requires_grad and each.power < _LEAST_POWER:
            return Finding(
                "The Tweedie's power is running to 1, where the likelihood of whole numbers or rounded amounts has no "
                "maximum. For counts, use NegativeBinomialLogLinkLikelihood, which is family='negative_binomial'. For "
                "rounded amounts, pass `power_constraint=Interval(1.2, 2)`.",
                is_failure=True,
            )
    return None


class Watch:
    """Looks at a long descent now and then, to stop it if it keeps moving towards a useless answer."""

    def __init__(self, problem: Problem, descent: Descent) -> None:
        self._problem, self._descent, self._iterations = problem, descent, 0
        self._suspect_at: Tensor | None = None

    def verdict(self) -> Finding | None:
        """Call it after each iteration."""
        problem, descent = self._problem, self._descent
        self._iterations += 1
        finding, evidence = tweedie_on_counts(problem), descent.point.evidence
        if finding is None and evidence is not None:
            finding = copies_without_noise(evidence, _UNBOUNDED)
        if finding is None and self._iterations >= _FIRST_LOOK and self._iterations % _INTERVAL == 0:
            finding = self._lasting_laplace_error()
        return finding and Finding(f"It was stopped as its parameters ran away. {finding.message}", is_failure=True)

    def _lasting_laplace_error(self) -> Finding | None:
        """A gross error that has shown at two looks, with the parameters far apart."""
        problem, descent = self._problem, self._descent
        if problem.engine.inference != "laplace":
            return None
        finding = wrong_inference(problem, problem.evidence(descent.point))
        position = descent.point.position[: descent.coordinates.free] if finding and finding.is_failure else None
        before, self._suspect_at = self._suspect_at, position
        if position is None or before is None:
            return None
        return finding if bool(((position - before).abs() > _MOVING).any()) else None
