"""Having formulaic compute a formula's columns, from state that is kept as plain data.

Formulaic does not promise that one version loads another's objects, so none of them outlives a call.
"""

import ast
import re
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor

from .limits import require_few_columns
from .plain import plain
from .syntax import column_named, spelled
from .vocabulary import Clock, scope

_WITNESSES = 8  # Rows
_HOOK = "_hook"  # In a text, a function that is called on a factor's values and its number
_SIMPLE = re.compile(r"(C|log|log2|log10|exp|sqrt|center|scale)\((\w+)\)")  # Known to need no trial


def _matrix(text: str, frame: pd.DataFrame, clocks: dict[str, Clock] | None, hook: Any = None, **state: Any) -> Any:
    data, context = scope(text, frame, clocks or {})
    context = context | {_HOOK: hook}
    try:
        with np.errstate(all="ignore"):
            return formulaic.model_matrix(text, data, context=context, na_action="ignore", **state)
    except (FormulaicError, TypeError, KeyError, AttributeError) as error:
        shown = re.sub(r"^[01] \+ (?:\{(.*)\}$)?", r"\1", text)
        raise ValueError(f"{shown!r} cannot be computed: {error}") from None


def _is_computed(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.PYTHON and not _SIMPLE.fullmatch(factor.expr)


def _is_truth(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult) and _is_truth(node.left) and _is_truth(node.right)
    return isinstance(node, ast.Compare) or (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert))


def _refuse_sums_of_truths(expression: str) -> None:
    """R counts them, where NumPy takes a logical or."""
    sums = (node for node in ast.walk(ast.parse(re.sub("`[^`]*`", "_", expression))) if isinstance(node, ast.BinOp))
    if any(isinstance(node.op, ast.Add) and _is_truth(node.left) and _is_truth(node.right) for node in sums):
        raise ValueError(f"The term {expression!r} adds true or false values. To count them, start with 0 +. Or use |.")


def _width(frame: pd.DataFrame, clocks: dict[str, Clock] | None, factor: Factor) -> int:
    if _is_computed(factor):
        _refuse_sums_of_truths(factor.expr)
        return _matrix(f"0 + {{{factor.expr}}}", frame, clocks, output="sparse").shape[1]
    call = _SIMPLE.fullmatch(factor.expr)
    column = frame.get(call[2] if call else factor.expr)
    return column.nunique() if column is not None and (call[1] == "C" if call else column.dtype == "category") else 1


@dataclass
class Recipe:
    """What a formula of fixed effects learned from the training rows.

    Attributes:
        terms: the names of each term's columns.
        transforms: by each call such as ``scale(a)``, its numbers.
        categories: by each factor that has levels, those.
        version: of the formulaic that learned it.
        witnesses, expected: a few rows, as each column's cells and any categories, and what that version made of them.
            Another version must make the same.
        clocks: by name, what the columns that count days were read from.
        shares: by each of the `computed` factors, those of its levels among the training rows.
    """

    text: str
    terms: dict[str, list[str]]
    transforms: dict[str, Any]
    categories: dict[str, list[Any]]
    version: str = formulaic.__version__
    witnesses: dict[str, tuple[list[Any], list[Any] | None]] | None = None
    expected: np.ndarray | None = None
    clocks: dict[str, Clock] | None = None
    shares: dict[str, np.ndarray] | None = None

    @classmethod
    def of(cls, text: str, frame: pd.DataFrame, clocks: dict[str, Clock]) -> "Recipe":
        require_few_columns(formula := formulaic.Formula(text), partial(_width, frame, clocks))
        recipe = cls.from_spec(text, (matrix := _matrix(text, frame, clocks)).model_spec)
        recipe.clocks = clocks
        if computed := [str(term) for term in formula if any(map(_is_computed, term.factors))]:
            recipe._require_rowwise(computed, frame, matrix.to_numpy(float))
        codes = recipe.codes(frame).items()
        recipe.shares = {name: np.bincount(own, None, len(recipe.categories[name])) / len(own) for name, own in codes}
        if recipe.transforms or recipe.categories:
            rows = frame.iloc[:: -(-len(frame) // _WITNESSES)]
            recipe.witnesses = {
                name: (column.tolist(), column.cat.categories.tolist() if column.dtype == "category" else None)
                for name, column in rows.items()
            }
        return recipe

    @classmethod
    def from_spec(cls, text: str, spec: Any) -> "Recipe":
        terms = {str(term): list(map(str, names)) for term, _, names in spec.structure}
        levels = {name: list(own["categories"]) for name, (_, own) in spec.encoder_state.items() if "categories" in own}
        return cls(text, terms, dict(spec.transform_state), levels)

    def _require_rowwise(self, terms: list[str], frame: pd.DataFrame, values: np.ndarray) -> None:
        """The rows at which a term is least and greatest must give the same when they stand alone."""
        for term in terms:
            own = [self.names.index(name) for name in self.terms[term]]
            if not own or not np.isfinite(among := values[:, own]).all():
                continue
            for row in {int(among[:, 0].argmin()), int(among[:, 0].argmax())}:
                if not np.allclose(self(frame.iloc[[row]])[0, own], among[row], 1e-7, 1e-7 * np.abs(among).max(0)):
                    raise ValueError(
                        f"The term {term!r} depends on the other rows of the table, so predictions would too. Use "
                        "center(...) or scale(...), which keep training's values, or write the number itself."
                    )

    @property
    def names(self) -> list[str]:
        return [name for names in self.terms.values() for name in names]

    @property
    def factors(self) -> dict[str, list[str]]:
        """Each term's, as a formula has them."""
        return {str(term): list(map(spelled, term.factors)) for term in formulaic.Formula(self.text)}

    def computed(self, columns: Any) -> list[str]:
        """The factors with levels that are not those of a column, such as C(year // 10)."""
        read = ((name, re.match(r"C\(\s*(`[^`]*`|[\w.]+)\s*[,)]", name)) for name in self.categories)
        return [name for name, call in read if (column_named(call[1]) if call else name) not in columns]

    def codes(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The number of each row's level of each computed factor. New levels get further numbers."""
        names, found = self.computed(frame.columns), {}

        def keep(values: Any, k: int) -> np.ndarray:
            labels = pd.Series([*(levels := self.categories[names[k]]), *np.asarray(values, object)], dtype=object)
            found[names[k]] = labels.factorize(use_na_sentinel=False)[0][len(levels) :]
            return np.zeros(len(frame))

        if names:
            text = " + ".join(["0", *(f"{_HOOK}({name}, {k})" for k, name in enumerate(names))])
            _matrix(text, frame, self.clocks, keep, transform_state=deepcopy(self.transforms))
        return found

    def __call__(self, frame: pd.DataFrame, given: dict[str, np.ndarray] | None = None) -> np.ndarray:
        """(rows, names). The levels of computed factors may be `given` by their numbers, with -1 for a row's own."""
        text, categories, names = self.text, self.categories, list(given or ())
        own = self.codes(frame) if given else {}

        def swap(values: Any, k: int) -> Any:
            levels, wanted = self.categories[names[k]], (given or {})[names[k]]
            codes = np.where(wanted < 0, own[names[k]], wanted) % len(levels)
            labels = pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object)), frame.index)
            return FactorValues(labels, values.__formulaic_metadata__) if isinstance(values, FactorValues) else labels

        if names:
            hooked = {
                name: formulaic.Formula(f"{_HOOK}({name}, {k})")[1].factors[0].expr for k, name in enumerate(names)
            }
            terms = (":".join(hooked.get(f.expr) or spelled(f) for f in t.factors) for t in formulaic.Formula(text))
            text, categories = (
                " + ".join(["0", *terms]),
                {hooked.get(name, name): own for name, own in categories.items()},
            )
        levels = {name: (Factor.Kind.CATEGORICAL, {"categories": own}) for name, own in categories.items()}
        state = {"transform_state": deepcopy(self.transforms), "encoder_state": levels}
        return _matrix(text, frame, self.clocks, swap, **state).to_numpy(float)

    def _of_witnesses(self) -> np.ndarray:
        columns = {
            name: cells if levels is None else pd.Categorical(cells, pd.Index(levels, dtype=object))
            for name, (cells, levels) in (self.witnesses or {}).items()
        }
        return self(pd.DataFrame(columns))

    def __getstate__(self) -> dict[str, Any]:
        if self.witnesses is not None and self.expected is None:
            self.expected = self._of_witnesses()
        return plain(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.expected is None or self.version == formulaic.__version__:
            return
        found, slack = self._of_witnesses(), 1e-9 * np.abs(np.nan_to_num(self.expected, posinf=0, neginf=0)).max(0)
        if found.shape != self.expected.shape or not np.allclose(found, self.expected, 1e-9, slack, equal_nan=True):
            raise ValueError(
                f"The estimator was fitted with formulaic {self.version}, and {formulaic.__version__} computes other "
                f"columns for {self.text!r}. Install that version, or fit the estimator again."
            )
