"""Older pickles of a `ResponseDistribution`, whose integrators are built again."""

from typing import Any

from torch.distributions import Normal

from ...likelihoods.predictive import predictive


def response_state(state: dict[str, Any]) -> dict[str, Any]:
    """With today's integrator for the likelihood and the prediction that an earlier one held."""
    old = vars(state["_predictive"]) if "_predictive" in state else state
    if "_conditional" not in old:
        return state
    latent = old["_points"].latent if "_points" in old else Normal(old["_loc"], old["_scale"], False)
    adapter = vars(old["_conditional"])
    bound = vars(adapter.get("members", [adapter.get("member", old["_conditional"])])[0])
    rebuilt = predictive(adapter["likelihood"], latent, *bound.get("_args", ()), **bound.get("_kwargs", {}))
    return state | {"_predictive": rebuilt}
