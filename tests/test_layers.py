"""Imports point down the layers, and no package reaches for another's private names."""

import ast
from pathlib import Path

import gpytorch_vecchia

ROOT = Path(gpytorch_vecchia.__file__).parent
BESIDE = ["kernels", "likelihoods", "metrics"]
LAYERS = ["backends", "neighbors", "latent", "krylov", "preconditioners", "solvers", "operators", "inference"]
LAYERS += ["prediction", "model", "objective", "fitting", "reporting", "estimators"]


def imports_between_packages():
    """Those at the top level of each module, as the importing package, the imported path and the names."""
    for path in ROOT.rglob("*.py"):
        place = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(place) and node.module:
                yield place[0], node.module.split("."), [alias.name for alias in node.names]


def test_imports_point_one_way():
    order = BESIDE + LAYERS
    pairs = {(own, path[0]) for own, path, _ in imports_between_packages() if own in order and path[0] in order}
    assert len(pairs) > 20 and not [pair for pair in pairs if order.index(pair[0]) < order.index(pair[1])]


def test_private_names_stay_in_their_package():
    found = [(own, name) for own, path, names in imports_between_packages() for name in path[1:] + names]
    assert not [(own, name) for own, name in found if name.startswith("_")]
