"""Imports point down the layers, and private names stay where they belong."""

import ast
from pathlib import Path

import gpytorch_vecchia

ROOT = Path(gpytorch_vecchia.__file__).parent
BESIDE = ["adapter", "kernels", "likelihoods", "metrics"]
LAYERS = ["backends", "neighbors", "latent", "krylov", "preconditioners", "solvers", "operators", "inference"]
LAYERS += ["prediction", "engine", "migration", "composite", "coefficients", "model", "objective", "fitting"]
LAYERS += ["reporting", "estimators", "botorch"]
UPWARD = {("model", "fitting"), ("adapter", "kernels")}  # BoTorch's hook on the model, and reading our own kernels
# A class of any layer has its older pickles converted, and converting an estimator builds today's readers.
UPWARD |= {(own, "migration") for own in ("likelihoods", "latent", "operators")} | {("migration", "estimators")}
INHERITED = {"_args", "_kwargs", "_t_matmul", "_extended_shape"}  # From `LinearOperator` and `Distribution`
INHERITED |= {"_validate_tensor_args", "_has_transformed_inputs"}  # From BoTorch's models
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in ROOT.rglob("*.py")
}


def imports_between_packages():
    """The importing package, the imported path and the names, wherever in a module the import stands."""
    for place, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(place) and node.module:
                yield place[0], node.module.split("."), [alias.name for alias in node.names]


def test_imports_point_one_way():
    order = BESIDE + LAYERS
    assert {place[0] for place in TREES if len(place) > 1} <= set(order)
    pairs = {(own, path[0]) for own, path, _ in imports_between_packages() if own in order and path[0] in order}
    assert {pair for pair in pairs if order.index(pair[0]) < order.index(pair[1])} == UPWARD


def test_private_names_stay_in_their_package():
    found = [(own, name) for own, path, names in imports_between_packages() for name in path[1:] + names]
    assert not [(own, name) for own, name in found if name.startswith("_")]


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
