"""Real text with labels and no download: the opening sentences of installed packages' docstrings."""

import ast
from importlib.util import find_spec
from pathlib import Path

import numpy as np

PACKAGES = "matplotlib", "numba", "numpy", "pandas", "scipy", "sklearn", "sympy"


def sentences_of(package):
    files = (file for file in Path(find_spec(package).origin).parent.rglob("*.py") if "tests" not in file.parts)
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_bytes())))
    texts = (ast.get_docstring(node) or "" for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef))
    openings = {" ".join(text.split("\n\n")[0].split()) for text in texts}
    return sorted(each for each in openings if 30 < len(each) < 200)


def labelled_sentences(each):
    """So many from each of the `PACKAGES`, shuffled, with the package's number."""
    rng = np.random.default_rng(0)
    pairs = [(str(s), k) for k, name in enumerate(PACKAGES) for s in rng.permutation(sentences_of(name))[:each]]
    sentences, labels = zip(*(pairs[i] for i in rng.permutation(len(pairs))), strict=True)
    return list(sentences), np.array(labels)
