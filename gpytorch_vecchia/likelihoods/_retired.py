"""Opens the `ResponseDistribution`s that earlier releases pickled, whose parts' classes no longer exist."""

from typing import Any

from torch.distributions import Normal

from .predictive import Predictive, predictive


class _State:
    """Stands for any retired class, and only holds an instance's attributes."""

    probabilities = None  # A pickle of class probabilities looks up this method.


def __getattr__(name: str) -> type:
    if name.lstrip("_")[:1].isupper():
        return _State
    raise AttributeError(name)


def rebuilt(state: dict[str, Any]) -> Predictive:
    """The integrator for the likelihood and the prediction that an earlier integrator with this state held."""
    latent = state["_points"].latent if "_points" in state else Normal(state["_loc"], state["_scale"], False)
    adapter = vars(state["_conditional"])
    bound = vars(adapter.get("members", [adapter.get("member", state["_conditional"])])[0])
    return predictive(adapter["likelihood"], latent, *bound.get("_args", ()), **bound.get("_kwargs", {}))
