"""Having formulaic compute a formula's columns, from state that is kept as plain data.

Formulaic does not promise that one version loads another's objects, so none of them outlives a call.
"""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from .plain import plain

_WITNESSES = 8  # Rows


def _matrix(text: str, frame: pd.DataFrame, **state: Any) -> Any:
    try:
        with np.errstate(all="ignore"):
            return formulaic.model_matrix(text, frame, context={}, na_action="ignore", **state)
    except (FormulaicError, TypeError, KeyError) as error:
        raise ValueError(f"{text.removeprefix('0 + ').removeprefix('1 + ')!r} cannot be computed: {error}") from None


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
    """

    text: str
    terms: dict[str, list[str]]
    transforms: dict[str, Any]
    categories: dict[str, list[Any]]
    version: str = formulaic.__version__
    witnesses: dict[str, tuple[list[Any], list[Any] | None]] | None = None
    expected: np.ndarray | None = None

    @classmethod
    def of(cls, text: str, frame: pd.DataFrame) -> "Recipe":
        recipe = cls.from_spec(text, _matrix(text, frame).model_spec)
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

    @property
    def names(self) -> list[str]:
        return [name for names in self.terms.values() for name in names]

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """(rows, names)."""
        levels = {name: (Factor.Kind.CATEGORICAL, {"categories": own}) for name, own in self.categories.items()}
        return _matrix(self.text, frame, transform_state=deepcopy(self.transforms), encoder_state=levels).to_numpy(
            float
        )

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
