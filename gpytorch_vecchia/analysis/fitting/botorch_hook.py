"""What BoTorch's `fit_gpytorch_mll` runs for our models."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gpytorch.mlls import MarginalLogLikelihood

from ...model.composite import engine_of
from ...model.gp import fit_for_botorch
from ...model.objective import Objective, objective_of
from .fit import fit
from .problem import steady_training


@fit_for_botorch.register(MarginalLogLikelihood)
def _fit(
    mll: Any,
    closure: Callable[..., Any] | None = None,
    optimizer: Callable[..., Any] | None = None,
    closure_kwargs: dict[str, Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    **retry_policy: Any,
) -> Any:
    """Run :func:`fit`, or BoTorch's optimizer on fixed neighbours if the caller has configured one. Never retries.

    The model's own objective takes the place of any other, such as `ExactMarginalLogLikelihood`.
    """
    own = mll if isinstance(mll, Objective) else objective_of(mll.model)
    if not (closure or optimizer or optimizer_kwargs):
        fit(own, progress=False)
        return mll.eval()
    from botorch.optim.fit import fit_gpytorch_mll_scipy

    with steady_training(own):
        bound = closure and partial(closure, **(closure_kwargs or {}))
        optimise = partial(optimizer or fit_gpytorch_mll_scipy, own, closure=bound, **(optimizer_kwargs or {}))
        optimise()
        while engine_of(own.model).reconsider():
            optimise()
    return mll.eval()
