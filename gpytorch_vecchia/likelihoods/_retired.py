"""Opens the `ResponseDistribution`s that earlier releases pickled."""

from typing import Any

from ..migration.responses import response_state


def rebuilt(state: dict[str, Any]) -> Any:
    return response_state(state)["_predictive"]
