"""The text of a formula: its brackets and quotes, and the names in it."""

import keyword
import re
from collections.abc import Iterable, Sequence
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from .limits import require_few_terms
from .tables import suggestion
from .vocabulary import FUNCTIONS

Source = int | str  # The position of a column, or from a formula the text of an expression

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_NAMES = re.compile(rf"""Q\(\s*['"](.*?)['"]\s*\)|`([^`]*)`|{_QUOTED}|(?<![\w.])([^\W\d][\w.]*)(\s*\(|\s*=(?!=))?""")
_FUNCTIONS = {*TRANSFORMS, *FUNCTIONS, "abs", "round", "min", "max", "float", "int", "Q"}


def masked(text: str, nested: bool = True) -> str:
    """The text with dots for all that is quoted, and for all that is `nested` in brackets."""
    depth, result = 0, []
    for letter in re.sub(_QUOTED, lambda match: "." * len(match[0]), text):
        depth -= letter in ")]}"
        if depth < 0:
            break
        result.append("." if depth and nested else letter)
        depth += letter in "([{"
    if depth:
        raise ValueError(f"The brackets in {text.strip()!r} do not match.")
    return "".join(result)


def split(text: str, separator: str) -> list[str]:
    """At a regular expression, outside quotes and brackets."""
    cuts = [0, *(end for match in re.finditer(separator, masked(text)) for end in match.span()), len(text)]
    return [text[start:stop].strip() for start, stop in zip(cuts[::2], cuts[1::2], strict=True)]


def factors_of(text: str) -> list[str]:
    """Those of an interaction, such as a:b."""
    return split(text, ":")


def with_attributes(text: str, columns: Sequence[Any]) -> str:
    """Outside brackets, date.dt.month would be read as the name of a column, so it becomes I(date.dt.month)."""
    for match in reversed(list(re.finditer(r"(?<![\w.])[^\W\d]\w*(\.\w+)+(?![\w.]|\s*[(\[])", masked(text)))):
        if match[0] not in columns:
            text = f"{text[: match.start()]}I({match[0]}){text[match.end() :]}"
    return text


def column_named(expression: str) -> str | None:
    """The column that an expression is no more than."""
    match = re.fullmatch(r"`([^`]*)`|([^\W\d][\w.]*)", expression.strip())
    return match and (match[1] or match[2])


def variables(text: str, columns: Sequence[Any], term: str | None = None, calls: Iterable[str] = ()) -> list[str]:
    """The columns that some of a formula reads. With the `term`, any other name is refused, and `calls` suggested."""
    found = []
    for match in _NAMES.finditer(text):
        name, follower = match[1] or match[2] or match[3], (match[4] or "").strip()
        if name is None or follower == "=" or (match[3] and keyword.iskeyword(name)):
            continue
        root = name.split(".")[0] if match[3] else name
        if name in columns and not follower:
            found.append(name)
        elif root != name and root in columns and root not in TRANSFORMS:
            found.append(root)
        elif term is not None and follower and root not in _FUNCTIONS:
            hint = (
                "For successes out of trials, pass trials=."
                if name == "cbind"
                else suggestion(name, [*_FUNCTIONS, *calls])
            )
            raise ValueError(
                f"The term {term!r} calls {name}, which is unknown. {hint.replace('columns', 'functions')}"
            )
        elif (
            term is not None
            and not follower
            and root not in ("np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff")
        ):
            raise ValueError(f"The term {term!r} names {name!r}, which is no column. {suggestion(name, columns)}")
    return list(dict.fromkeys(found))


def parsed(text: str, shown: str) -> formulaic.Formula:
    """Formulaic's reading of the text. Messages quote what is `shown`."""
    try:
        require_few_terms(text, shown)
        return formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"The term {shown!r} cannot be read: {str(error).splitlines()[0]}") from None


def spelled(factor: Any) -> str:
    """One of formulaic's factors, as text that it reads back."""
    if factor.eval_method is factor.EvalMethod.LOOKUP:
        return as_name(factor.expr)
    is_whole = factor.eval_method is factor.EvalMethod.LITERAL or _is_call(factor.expr)
    return factor.expr if is_whole else f"{{{factor.expr}}}"


def _is_call(expression: str) -> bool:
    return bool(re.fullmatch(r"[\w.]+\(\.*\)", masked(expression)))


def sides_of(formula: Any, argument: str) -> tuple[str | None, str]:
    """The response, if there is one, and the rest."""
    if not isinstance(formula, str):
        raise TypeError(f"{argument} must be text, such as 'y ~ x + (1 | g)', not {formula!r}.")
    *left, right = split(formula, "~")
    if len(left) > 1 or not right:
        raise ValueError(f"{argument} must be like 'y ~ terms' or '~ terms', not {formula!r}.")
    return (left[0] or None) if left else None, right


def as_name(column: str) -> str:
    """As a formula names it."""
    return column if column_named(column) == column else f"`{column}`"


def as_fixed(expression: str) -> str:
    """A fixed effect of the expression's value, in which operators are arithmetic."""
    return expression if column_named(expression) or _is_call(expression) else f"I({expression})"
