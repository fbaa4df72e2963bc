"""Imports point down the layers, and private names stay where they belong."""

import ast
from pathlib import Path

import gpytorch_vecchia

ROOT = Path(gpytorch_vecchia.__file__).parent
BESIDE = ["adapter", "kernels", "likelihoods", "metrics"]
NUMERICS = ["neighbors", "latent", "krylov", "preconditioners", "solvers", "operators", "inference"]
MODEL = ["prediction", "engine", "migration", "composite", "coefficients", "", "objective"]  # "" is its own files.
ROOMS = {"numerics": NUMERICS, "model": MODEL, "analysis": ["fitting", "uncertainty", "reporting"]}
LAYERS = [f"{room}.{name}" for room, names in ROOMS.items() for name in names]
LAYERS += ["operators", "preconditioners", "estimators", "botorch"]
UPWARD = {("adapter", "kernels")}  # For reading our own kernels
# A class of any layer has its older pickles converted, and converting an estimator builds today's readers.
UPWARD |= {(own, "model.migration") for own in ("likelihoods", "numerics.latent", "numerics.operators")}
UPWARD |= {("model.migration", "estimators")}
INHERITED = {"_args", "_kwargs", "_t_matmul", "_extended_shape"}  # From `LinearOperator` and `Distribution`
INHERITED |= {"_validate_tensor_args", "_has_transformed_inputs"}  # From BoTorch's models
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def layer_of(path):
    if path[0] not in ROOMS:
        return path[0]
    return f"{path[0]}.{path[1] if path[1:] and path[1] in ROOMS[path[0]] else ''}"


def imports_between_packages():
    """The importing layer, the imported path and the names, wherever in a module the import stands."""
    for place, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                path = [*place[: -node.level], *node.module.split(".")]
                if layer_of(path) != layer_of(place):
                    yield layer_of(place), path, [alias.name for alias in node.names]


def test_imports_point_one_way():
    order = ["backends", *BESIDE, *LAYERS]
    assert {layer_of(place) for place in TREES if len(place) > 1 and place[1] != "__init__"} <= set(order)
    pairs = {(own, layer_of(path)) for own, path, _ in imports_between_packages()}
    pairs = {pair for pair in pairs if set(pair) <= set(order)}
    assert {pair for pair in pairs if order.index(pair[0]) < order.index(pair[1])} == UPWARD


def test_private_names_stay_in_their_package():
    found = [(own, name, path) for own, path, names in imports_between_packages() for name in path[1:] + names]
    assert not [each for each in found if each[1].startswith("_")]


def test_only_the_adapter_reads_other_libraries_private_names():
    """A private attribute is ours if one of our modules defines or sets it."""
    ours, read = {"_replace", "_make", "_safe_indexing"}, set()  # These are documented, despite the underscore.
    for place, tree in TREES.items():
        if place[0] in ("adapter", "backends"):  # The back ends' cache of compiled code reads Numba's.
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                ours.add(node.name)
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                ours.add(node.id if isinstance(node, ast.Name) else node.attr)
            elif isinstance(node, ast.Attribute) and not ast.unparse(node.value).startswith("super("):
                read.add((place, node.attr))
            elif isinstance(node, ast.ImportFrom) and not node.level:
                read |= {(place, name) for name in (*node.module.split("."), *(each.name for each in node.names))}
    foreign = {(place, name) for place, name in read if name[0] == "_" and name[:2] != "__" and name not in ours}
    assert not {(place, name) for place, name in foreign if name not in INHERITED}
