"""Preconditioners by name, and the automatic choice."""

import math

import torch
from torch import Tensor

from .. import preconditioners as kinds
from ..preconditioners import Preconditioner
from ..preconditioners.zirc import incomplete_cholesky
from ..vecchia import SparseFactor
from ._system import LaplaceSystem

Choice = str | Preconditioner

_NAMED: dict[str, Preconditioner] = {
    kind.name: kind
    for kind in (
        kinds.ZIRCPreconditioner(),
        kinds.VADUPreconditioner(),
        kinds.LVAPreconditioner(),
        kinds.LRACPreconditioner(),
        kinds.DiagonalPreconditioner(),
        kinds.PivotedPrecisionPreconditioner(),
        kinds.RowSubsetPreconditioner(),
        kinds.IdentityPreconditioner(),
    )
}
_TRIAL_ITERATIONS = 4
_GOOD_TRIAL = 0.05  # The residual after a trial that promises convergence in about a dozen iterations.
_LRAC_HANDICAP = 3  # At equal iterations, LRAC's log-determinant is about this many times noisier.


def check_choice(choice: Choice) -> None:
    if not isinstance(choice, Preconditioner) and not (isinstance(choice, str) and choice in ("auto", *_NAMED)):
        raise ValueError(
            f"preconditioner must be one of {['auto', *_NAMED]} or an instance of a subclass of "
            f"gpytorch_vecchia.preconditioners.Preconditioner, not {choice!r}."
        )


def build_system(precision: SparseFactor, weights: Tensor, choice: Choice) -> LaplaceSystem:
    if isinstance(choice, Preconditioner):
        return LaplaceSystem.build(precision, weights, choice)
    if choice == "auto":
        return choose_system(precision, weights)
    return LaplaceSystem.build(precision, weights, _NAMED[choice])


def choose_system(precision: SparseFactor, weights: Tensor, sparse_only: bool = False) -> LaplaceSystem:
    """Plain ZIRC if its pivots are sound. Otherwise whichever of LRAC, guarded ZIRC and VADU does best in a trial.

    The choice depends on the matrix alone, never on timing or on earlier calls.
    """
    factor = incomplete_cholesky(precision, weights, guarded=False)
    if factor is not None and bool((factor.scale >= 0.9 * (precision.scale + weights)).all()):
        return LaplaceSystem(precision, weights, _NAMED["zirc"], factor)

    trials: list[tuple[float, LaplaceSystem]] = []
    for name in (
        ("zirc", "vadu") if sparse_only or not _nearly_low_rank(precision, weights) else ("lrac", "zirc", "vadu")
    ):
        if name != "zirc":
            system = LaplaceSystem.build(precision, weights, _NAMED[name])
        elif (factor := incomplete_cholesky(precision, weights, guarded=True)) is not None:
            system = LaplaceSystem(precision, weights, _NAMED[name], factor)
        else:
            continue
        trials.append((_trial(system) * (_LRAC_HANDICAP if name == "lrac" else 1), system))
        if trials[-1][0] < _GOOD_TRIAL:
            break
    return min(reversed(trials), key=lambda trial: trial[0])[1]


@torch.no_grad()
def _nearly_low_rank(precision: SparseFactor, weights: Tensor) -> bool:
    """Whether the eigenvalues that LRAC leaves are small enough to be worth a trial, going by its last pivots' D."""
    rank = kinds.LRACPreconditioner().rank
    last = precision.pattern.upload(precision.pattern.landmarks[:rank][-rank // 5 :])
    return bool((1 / precision.scale[last]).mean() * weights.sum() / rank < 30)


def _trial(system: LaplaceSystem) -> float:
    """The factor by which a few iterations shrink one probe's residual."""
    result = system.iterate(system.probes(1, seed=0), 1e-6, _TRIAL_ITERATIONS)
    if result.indefinite or not result.ratios:
        return math.inf
    return float(torch.stack(result.ratios).prod().sqrt().nan_to_num(math.inf))
