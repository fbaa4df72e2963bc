"""Older pickles that only lack an attribute, or have one too many. Each function gives today's state from any."""

from typing import Any

State = dict[str, Any]


def factor_state(state: State) -> State:
    """A `SparseFactor`'s. A prepared triangle belongs to one release's back end on one device."""
    return {name: value for name, value in state.items() if name != "_triangle"}


def weighted_operator_state(state: State) -> State:
    return {"_cells": None, "_plan": None} | state


def table_model_state(state: State) -> State:
    """A `TableGP`'s. The one offset that it could have at first was its last column."""
    defaults: State = {"zero_columns": None, "intercepts": (True,), "training_shift": (), "reml": False}
    defaults |= {"held": frozenset(), "stated": {}, "dispersion_columns": None}
    defaults["offset_columns"] = [-1] * state.get("has_offset", 0)
    defaults["_names"] = [f"column {j}" for j in range(state["train_inputs"][0].shape[1])]
    return defaults | {name: value for name, value in state.items() if name != "has_offset"}


def fantasy_state(state: State) -> State:
    """Earlier fantasies had no noise in place of a learned one."""
    return {"noise": state["row_data"][-1][..., None] * float("nan")} | state
