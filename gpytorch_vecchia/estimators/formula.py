"""Reading a formula into terms. Groups and our own calls are set aside, and formulaic parses what holds them."""

import re
from collections.abc import Callable

import pandas as pd

from .syntax import as_fixed, masked, parsed, spelled, split, variables, with_attributes
from .terms import CALLS, Call, Predictor, Term, groups_of, sparse_levels

_NAMES = (*CALLS, "offset")
_OWN = re.compile(rf"(?<![\w.])({'|'.join(_NAMES)})\s*\(")
_BRACKETS = re.compile(r"(?<![\w.])([\w.]*)\s*\(\.*\)")


def _unreadable(piece: str) -> ValueError:
    return ValueError(
        f"The term {piece!r} cannot be read. Name each column, put a group's effects in brackets, and only add "
        f"them and {', '.join(_NAMES)} to the rest. For a smooth or a field for each level, use by=."
    )


def _set_aside(text: str, columns: list[str], name_of: Callable[[str], str]) -> str:
    """The text with a name in place of each group and each of our calls."""
    for piece in split(text, r"\+"):
        if "|" in masked(piece) or piece == ".":
            raise _unreadable(piece)
    for match in reversed(list(_BRACKETS.finditer(masked(text)))):
        start, opening, end = match.start(), text.index("(", match.start()), match.end()
        piece, inner = text[start:end].strip(), text[opening + 1 : end - 1]
        if match[1] in _NAMES or (not match[1] and "|" in masked(inner)):
            new = name_of(" ".join(piece.split()) if masked(piece, nested=False) == piece else piece)
        elif not match[1]:
            new = f"({_set_aside(inner, columns, name_of)})"
        elif _OWN.search(masked(piece, nested=False)):
            raise _unreadable(piece)
        else:
            continue
        text = f"{text[:start]} {new} {text[end:]}"
    return with_attributes(text, columns)


def from_formula(right: str, frame: pd.DataFrame, is_dispersion: bool = False) -> Predictor:
    """The terms of a right-hand side."""
    columns, names = list(frame.columns), dict[str, str]()
    if not split(right, r"\+")[-1]:
        raise ValueError(f"The formula {right!r} has a + with no term beside it.")
    text = _set_aside(right, columns, lambda piece: names.setdefault(piece, f"__term_{len(names)}__"))
    pieces, fixed, offsets, terms = {name: piece for piece, name in names.items()}, [], [], list[Term]()
    for summand in parsed(text, right):
        factors = [pieces.get(factor.expr) or spelled(factor) for factor in summand.factors]
        piece, is_own = ":".join(factors), any(factor.expr in pieces for factor in summand.factors)
        if is_own and len(factors) > 1:
            raise _unreadable(piece)
        variables(piece[piece.index("(") :] if is_own else piece, columns, piece, _NAMES)
        if not is_own:
            fixed.append(piece)
        elif piece.startswith("("):
            terms += groups_of(piece, columns)
        elif (call := Call(piece, frame)).function == "offset":
            offsets.append(call.single({})[0])
        else:
            terms.append(CALLS[call.function].of(call))
    has_intercept = "1" in fixed
    written = {"".join(each.split()) for each in fixed}
    implied = tuple(each for term in terms for each in term.fixed if "".join(as_fixed(each).split()) not in written)
    fixed = [each for each in fixed if each != "1"] + list(map(as_fixed, implied))
    levels = [] if is_dispersion else sparse_levels(fixed, frame, has_intercept)
    kept, has_intercept = (
        [each for each in fixed if (each,) not in (own.factors for own in levels)],
        has_intercept or bool(levels),
    )
    text = " + ".join(["1" if has_intercept else "0", *kept])
    return Predictor((*dict.fromkeys(terms), *levels), text, tuple(offsets), has_intercept, (), is_dispersion, implied)
