"""Which parameters `fit` may start from the data."""

import math
from collections.abc import Iterable, Set

from torch import Tensor, nn

from ...adapter.vectors import natural_name
from ...model.objective import Objective

Keep = bool | str | Tensor | nn.Module | Iterable[str | Tensor | nn.Module]


def is_default(parameter: Tensor, kept: Set[Tensor] = frozenset(), drawn: bool = False) -> bool:
    """Whether a parameter counts as never set. GPyTorch's setters leave no trace, so this rule stands in for one.

    Args:
        kept: those that the user has declared as set.
        drawn: whether its default is random. That shows in an entry of over four digits. Other defaults are zero.
    """
    if parameter in kept:
        return False
    if drawn:
        return not all(math.isclose(x, float(f"{x:.4g}"), rel_tol=1e-7) for x in parameter.flatten().tolist())
    return not bool(parameter.any())


def kept_parameters(mll: Objective, keep: Keep) -> set[Tensor]:
    """The parameters that `fit`'s argument stands for."""
    if isinstance(keep, bool):
        return set(mll.parameters() if keep else ())
    named: dict[str, Tensor | nn.Module] = dict(mll.model.named_modules(remove_duplicate=False))
    for name, parameter in mll.model.named_parameters(remove_duplicate=False):
        named[name] = named[natural_name(name)] = parameter
    kept: set[Tensor] = set()
    for item in keep if isinstance(keep, Iterable) and not isinstance(keep, str | Tensor) else [keep]:
        found = named.get(item) if isinstance(item, str) else item
        if found is None or not any(found is each for each in (*mll.modules(), *mll.parameters())):
            raise ValueError(
                f"keep takes True, or the model's parameters, modules or their names, and {item!r} is none of those. "
                "For a constrained value such as kernel.lengthscale, give its name or kernel.raw_lengthscale."
            )
        kept.update(found.parameters() if isinstance(found, nn.Module) else [found])
    return kept
