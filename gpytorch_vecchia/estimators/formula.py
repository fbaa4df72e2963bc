"""Reading a formula into terms. Formulaic reads the fixed effects, and the expressions within the other terms."""

import ast
import keyword
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS

from .limits import require_few_terms
from .tables import suggestion
from .terms import Areal, Field, Group, Predictor, Smooth, Term
from .vocabulary import FUNCTIONS

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_NAMES = re.compile(rf"""Q\(\s*['"](.*?)['"]\s*\)|`([^`]*)`|{_QUOTED}|(?<![\w.])([^\W\d][\w.]*)(\s*\(|\s*=(?!=))?""")
_SPECIAL = re.compile(r"(?<![\w.])(s|field|areal|offset)\s*\(")
_OPTIONS = {
    "s": ("by", "period"),
    "field": ("nu", "anisotropic", "sphere", "by", "ar1", "slope"),
    "areal": (),
    "offset": (),
}
_FUNCTIONS = {*TRANSFORMS, *FUNCTIONS, "abs", "round", "min", "max", "float", "int", "Q"}


def _masked(text: str, nested: bool = True) -> str:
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


def _split(text: str, separator: str) -> list[str]:
    """At a regular expression, outside quotes and brackets."""
    cuts = [0, *(end for match in re.finditer(separator, _masked(text)) for end in match.span()), len(text)]
    return [text[start:stop].strip() for start, stop in zip(cuts[::2], cuts[1::2], strict=True)]


def factors_of(text: str) -> list[str]:
    """Those of an interaction, such as a:b."""
    return _split(text, ":")


def with_attributes(text: str, columns: Sequence[Any]) -> str:
    """Outside brackets, date.dt.month would be read as the name of a column, so it becomes I(date.dt.month)."""
    for match in reversed(list(re.finditer(r"(?<![\w.])[^\W\d]\w*(\.\w+)+(?![\w.]|\s*[(\[])", _masked(text)))):
        if match[0] not in columns:
            text = f"{text[: match.start()]}I({match[0]}){text[match.end() :]}"
    return text


def column_named(expression: str) -> str | None:
    """The column that an expression is no more than."""
    match = re.fullmatch(r"`([^`]*)`|([^\W\d][\w.]*)", expression.strip())
    return match and (match[1] or match[2])


def variables(text: str, columns: Sequence[Any], term: str | None = None) -> list[str]:
    """The columns that some of a formula reads. With the `term`, any other name is refused."""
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
                else suggestion(name, [*_FUNCTIONS, *_OPTIONS])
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


def _constant(term: str, name: str, text: str, kind: type) -> Any:
    try:
        value = ast.literal_eval({"TRUE": "True", "FALSE": "False"}.get(text, text))
    except (ValueError, SyntaxError):
        value = None
    if not (isinstance(value, bool) if kind is bool else type(value) in (int, float) and value > 0):
        raise ValueError(f"In {term!r}, {name} must be {'True or False' if kind is bool else 'a positive number'}.")
    return kind(value)


def _arguments(term: str, function: str, columns: Sequence[Any]) -> tuple[list[str], dict[str, Any]]:
    plain, options = [], {}
    for argument in _split(term[term.index("(") + 1 : -1], ","):
        if match := re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL):
            if (name := match[1]) not in _OPTIONS[function] or name in options:
                known = ", ".join(f"{each}=" for each in _OPTIONS[function]) or "no option"
                raise ValueError(f"The term {term!r} has {name}=, but {function} takes {known}, each at most once.")
            kind = {"nu": float, "period": float, "anisotropic": bool, "sphere": bool}.get(name)
            options[name] = _constant(term, name, match[2], kind) if kind else with_attributes(match[2], columns)
        else:
            plain.append(with_attributes(argument, columns))
    if not plain or not all(plain) or (len(plain) > 1 and function != "field"):
        wanted = (
            "at least one coordinate" if function == "field" else "one column or expression. For several, use field"
        )
        raise ValueError(f"The term {term!r} needs {wanted}.")
    if options.get("sphere") and (len(plain) != 2 or options.get("anisotropic")):
        raise ValueError(f"In {term!r}, sphere=True needs longitude and latitude, and cannot be anisotropic.")
    if options.get("anisotropic") and len(plain) < 2:
        raise ValueError(f"In {term!r}, anisotropic=True needs at least two coordinates.")
    return plain, options


def _fixed_formula(text: str, term: str) -> Any:
    try:
        require_few_terms(text)
        return formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"The term {term!r} cannot be read: {str(error).splitlines()[0]}") from None


def _groups(term: str, columns: Sequence[Any]) -> Iterator[Group]:
    """As in lme4, g/h stands for g and g:h."""
    sides = _split(term[1:-1], r"\|\|?")
    if len(sides) != 2 or not all(sides) or re.search(r"[-+*]", _masked(sides[1])):
        raise ValueError(f"The term {term!r} must be like (1 + a | g), with g, g:h or g/h on the right.")
    left = with_attributes(sides[0], columns)
    effects, bar = [str(each) for each in _fixed_formula(left, term)], "||" if "||" in _masked(term[1:-1]) else "|"
    if not effects:
        raise ValueError(f"The term {term!r} has no effects.")
    factors: tuple[str, ...] = ()
    for level in _split(sides[1], "/"):
        factors += tuple(factors_of(level))
        name, read = f"({sides[0]} {bar} {':'.join(factors)})", (with_attributes(each, columns) for each in factors)
        yield Group(name, tuple(read), None if effects == ["1"] else left, bar == "|")


def sides_of(formula: Any, argument: str) -> tuple[str | None, str]:
    """The response, if there is one, and the rest."""
    if not isinstance(formula, str):
        raise TypeError(f"{argument} must be text, such as 'y ~ x + (1 | g)', not {formula!r}.")
    *left, right = _split(formula, "~")
    if len(left) > 1 or not right:
        raise ValueError(f"{argument} must be like 'y ~ terms' or '~ terms', not {formula!r}.")
    return (left[0] or None) if left else None, right


def from_formula(right: str, columns: Sequence[Any], is_multiplier: Callable[[str], bool]) -> Predictor:
    """The terms of a right-hand side. `is_multiplier` says whether a smooth's by= gives numbers."""
    fixed, offsets, trends = [], [], []
    terms: list[Term] = []
    for k, piece in enumerate(_split(right, r"\+|(?=-)")):
        if not piece and not (k == 0 or re.search(r"\+\s*-", _masked(right))):
            raise ValueError(f"The formula {right!r} has a + with no term beside it.")
        piece = " ".join(piece.split()) if _masked(piece, nested=False) == piece else piece
        variables(_SPECIAL.sub("(", piece) if _SPECIAL.search(_masked(piece, nested=False)) else piece, columns, piece)
        call = re.fullmatch(r"(\w*)\s*\(\.*\)", _masked(piece))
        if call and call[1] in _OPTIONS:
            (first, *others), options = _arguments(piece, call[1], columns)
            if call[1] == "offset":
                offsets.append(first)
            elif call[1] == "s" and "by" in options and is_multiplier(options["by"]):
                terms.append(Smooth(piece, first, period=options.get("period"), slope=options["by"]))
                trends.append(as_fixed(options["by"]))
            elif call[1] == "s":
                terms.append(Smooth(piece, first, **options))
                trends += [] if "period" in options else [as_fixed(first)]
            else:
                terms.append(Areal(piece, first) if call[1] == "areal" else Field(piece, (first, *others), **options))
        elif call and not call[1] and "|" in _masked(piece[1:-1]):
            terms += _groups(piece, columns)
        elif (
            _SPECIAL.search(bare := _masked(piece, nested=False))
            or "|" in re.sub(r"\w\(.*\)", "", bare)
            or piece == "."
        ):
            raise ValueError(
                f"The term {piece!r} cannot be read. Name each column, put a group's effects in brackets, and only add "
                "them, s, field, areal and offset to the rest. For a smooth or a field for each level, use by=."
            )
        elif piece:
            _fixed_formula(piece := with_attributes(piece, columns), piece)
            fixed.append(piece if piece.startswith("-") else f"+ {piece}")
    text = " ".join(["1", *fixed, *(f"+ {trend}" for trend in trends)])
    intercept = "1" in map(str, _fixed_formula(text, right))
    return Predictor(tuple(dict.fromkeys(terms)), text, tuple(offsets), intercept)


def fixed_pieces(text: str) -> list[str]:
    """The summands of a predictor's fixed part, each with any minus sign."""
    return [piece for piece in _split(text, r"\+|(?=-)") if piece]


def as_fixed(expression: str) -> str:
    """A fixed effect of the expression's value, in which operators are arithmetic."""
    is_whole = column_named(expression) or re.fullmatch(r"[\w.]+\(\.*\)", _masked(expression))
    return expression if is_whole else f"I({expression})"
