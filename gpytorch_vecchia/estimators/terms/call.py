"""The arguments of a term that is written as a call, such as s(a, by=g)."""

import ast
import re
from typing import Any

import pandas as pd

from ..syntax import split, with_attributes

_WANTED = {bool: "True or False", int: "a positive whole number", float: "a positive number"}


class Call:
    """Its `text`, and the training rows to which it refers."""

    def __init__(self, text: str, frame: pd.DataFrame) -> None:
        self.text, self.frame, self.function = text, frame, text[: text.index("(")].strip()

    def _constant(self, name: str, text: str, kind: type) -> Any:
        try:
            value = ast.literal_eval({"TRUE": "True", "FALSE": "False"}.get(text, text))
        except (ValueError, SyntaxError):
            value = None
        if not (isinstance(value, bool) if kind is bool else type(value) in (int, kind) and value > 0):
            raise ValueError(f"In {self.text!r}, {name} must be {_WANTED[kind]}.")
        return kind(value)

    def arguments(self, kinds: dict[str, type]) -> tuple[tuple[str, ...], dict[str, Any]]:
        """The plain ones, and the options. An option of the kind `str` is an expression, and any other a constant."""
        plain, options, columns = [], {}, list(self.frame.columns)
        for argument in split(self.text[self.text.index("(") + 1 : -1], ","):
            if not (match := re.fullmatch(r"(\w+)\s*=(?!=)\s*(.*)", argument, re.DOTALL)):
                plain.append(with_attributes(argument, columns))
            elif (name := match[1]) not in kinds or name in options:
                known = ", ".join(f"{each}=" for each in kinds) or "no option"
                raise ValueError(
                    f"The term {self.text!r} has {name}=, but {self.function} takes {known}, each at most once."
                )
            elif kinds[name] is str:
                options[name] = with_attributes(match[2], columns)
            else:
                options[name] = self._constant(name, match[2], kinds[name])
        if not (plain and all(plain) and all(each != "" for each in options.values())):
            raise ValueError(f"The term {self.text!r} needs a column or an expression for each argument.")
        return tuple(plain), options

    def single(self, kinds: dict[str, type]) -> tuple[str, dict[str, Any]]:
        """As `arguments`, where there must be one plain one."""
        (first, *others), options = self.arguments(kinds)
        if others:
            advice = " For several, use field if they share a unit, and otherwise te." * (self.function == "s")
            raise ValueError(f"The term {self.text!r} needs one column or expression.{advice}")
        return first, options
