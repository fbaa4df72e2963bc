"""Refusing a formula of absurd size, before anything is expanded."""

import ast
import math
import re
from collections.abc import Callable
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser

MOST_TERMS = 20_000  # Before equal ones are merged, which is what expanding costs
MOST_COLUMNS = 10_000
MOST_BASIS = 500
_BASES = "poly", "bs", "cr", "cs", "cc"


def _count(node: Any, counts: list[int]) -> int:
    match node.operator.symbol:
        case "**" | "^":
            power = str(node.args[1])
            return max(counts[0], 2) ** min(int(power), 64) if power.isdecimal() else counts[0]
        case ":":
            return math.prod(counts)
        case "*":
            return math.prod(counts) + sum(counts)
    return sum(counts)


def require_few_terms(text: str, shown: str) -> None:
    """The syntax tree is walked without recursion, since a long sum is as deep as it is long."""
    nodes, counts = [DefaultFormulaParser().get_ast(text)], dict[int, int]()
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        counts[id(node)] = _count(node, [counts[id(each)] for each in node.args]) if hasattr(node, "args") else 1
        if counts[id(node)] > MOST_TERMS:
            raise ValueError(f"{shown!r} multiplies out to over {MOST_TERMS:,} terms. Write the interactions you need.")


def _require_small_bases(expression: str) -> None:
    for node in ast.walk(ast.parse(re.sub("`[^`]*`", "_", expression))):
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in _BASES:
            sizes = [*node.args[1:2], *(each.value for each in node.keywords if each.arg in ("df", "degree"))]
            numbers = [each.value for each in sizes if isinstance(each, ast.Constant)]
            if any(isinstance(size, int | float) and size > MOST_BASIS for size in numbers):
                raise ValueError(f"The term {expression!r} asks for over {MOST_BASIS} functions. Use s(...) instead.")


def require_few_columns(formula: formulaic.Formula, width_of: Callable[[Any], int]) -> None:
    """Given the number of columns that each factor has by itself."""
    factors = {factor for term in formula for factor in term.factors}
    for factor in factors:
        if factor.eval_method is factor.EvalMethod.PYTHON:
            _require_small_bases(factor.expr)
    widths = {factor: width_of(factor) for factor in factors}
    sizes = {str(term): math.prod(widths[factor] for factor in term.factors) for term in formula}
    if sum(sizes.values()) > MOST_COLUMNS:
        raise ValueError(
            f"The fixed effects have {sum(sizes.values()):,} columns, and the limit is {MOST_COLUMNS:,}. The widest "
            f"term is {max(sizes, key=sizes.__getitem__)!r}. For so many levels, use a group, such as (1 | a:b)."
        )
