"""Keeping programs running that pair a plain sum of kernels with a choice that serves one field only.

Format 1's release took any sum for one field. Models with groups or several outputs get an error instead.
"""

import warnings
from dataclasses import replace

from linear_operator.utils.warnings import NumericalWarning

from ..latent import Structure
from ..prediction import PredictionOptions
from ..solvers import IterativeSolver, Solver
from ..solvers.selection import NAMED
from .module import Model


def _gives_way(structure: Structure, choice: str, substitute: str) -> bool:
    grouped = any(role == "group" for signature in structure.signatures for role, _ in signature)
    if len(structure.components) == 1 or structure.outputs > 1 or grouped:
        return False
    warnings.warn(
        f"{choice!r} serves a single latent field, and this kernel has {len(structure.components)} components, so "
        f"{substitute!r} is used. Choose that to silence this warning.",
        NumericalWarning,
        stacklevel=2,
    )
    return True


def usable_solver(solver: Solver, structure: Structure) -> Solver:
    recipe = NAMED.get(solver.choice) if isinstance(solver.choice, str) else solver.choice
    unusable = recipe is not None and recipe.form == "covariance" and _gives_way(structure, recipe.name, "auto")
    return IterativeSolver(**vars(solver.accuracy)) if unusable else solver


def usable_options(model: Model, structure: Structure) -> PredictionOptions:
    options = model.prediction_options
    if options.smooth is None:  # BoTorch's models are known by these two members.
        options = replace(options, smooth=hasattr(type(model), "posterior") and hasattr(type(model), "num_outputs"))
    unusable = options.variance == "lanczos_l2" and _gives_way(structure, options.variance, "lanczos_l1")
    return replace(options, variance="lanczos_l1") if unusable else options
