"""A fitted model as a table."""

import html
import math
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..._errors import require_level
from ...numerics.inference import Diagnostics
from ..uncertainty.spread import Spread
from .pictures import ESTIMATES

if TYPE_CHECKING:
    import pandas as pd

_HEADER = "parameter", "estimate", "std. error", "2.5%", "97.5%"
_WIDTHS = 13, 13, 13, 13, 9, 10


class Row(NamedTuple):
    """One number of the table. `key` is that of its tensor in `Summary.estimates`."""

    key: str
    name: str
    estimate: float
    low: float  # Its bounds
    high: float
    remark: str
    is_coefficient: bool = False


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What :func:`summary` found. It prints as a table with 95% intervals, and shows as one in a notebook.

    Attributes:
        estimates: each parameter on its natural scale, by its name in the model without ``raw_``. A network's weights
            are left out. An estimator's are by the names in its table, and in the data's units.
        standard_errors: the same for the trainable ones. NaN where there is none, and infinite if not identified.
        log_likelihood: the total log marginal likelihood, without priors and added loss terms. After REML it is the
            maximum of the likelihood itself, or NaN with a note if that was not found.
        num_parameters: the trainable scalars, with a network's weights but without redundant coefficients of the mean.
        num_rows: of the training data.
        diagnostics: of that evaluation. Its `standard_error` is the Monte Carlo error of `log_likelihood`.
        notes: why any standard errors are missing, and what else a reader should know.
    """

    estimates: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    log_likelihood: float
    num_parameters: int
    num_rows: int
    diagnostics: Diagnostics
    notes: list[str]
    _title: str
    _rows: list[Row]
    _spread: Spread

    @property
    def aic(self) -> float:
        """Akaike's criterion, from the marginal likelihood. Lower is better."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    @property
    def covariance(self) -> "pd.DataFrame":
        """Of the entries of `standard_errors`, in their order and by their names in the table."""
        import pandas as pd

        kept = [k for k, row in enumerate(self._rows) if row.key in self.standard_errors]
        names = [self._rows[k].name for k in kept]
        return pd.DataFrame(self._spread.covariance[kept][:, kept].cpu().numpy(), names, names)

    def _ends(self, level: float) -> Tensor:
        require_level(level)
        numbers = self._spread.normal.new_tensor([(row.estimate, row.low, row.high) for row in self._rows]).view(-1, 3)
        return torch.stack(self._spread.interval(numbers[:, 0], (numbers[:, 1], numbers[:, 2]), level))

    def interval(self, level: float = 0.95) -> dict[str, tuple[Tensor, Tensor]]:
        """For each key of `standard_errors`, the lower and upper ends of central intervals with probability `level`.

        They stay within a parameter's bounds. A coefficient of the mean about which the data say little gets the limits
        of its profile likelihood, which are infinite on a side where the data set none.
        """
        parts = self._ends(level).split([each.numel() for each in self.estimates.values()], 1)
        return {
            key: (ends[0].view_as(like).to(like), ends[1].view_as(like).to(like))
            for (key, like), ends in zip(self.estimates.items(), parts, strict=True)
            if key in self.standard_errors
        }

    def _combined(self, keys: list[str], weights: Tensor, level: float) -> tuple[Tensor, ...]:
        """The estimate, standard error and interval of each row of `weights` times these scalar coefficients."""
        places = {row.key: k for k, row in enumerate(self._rows)}
        jacobian = self._spread.normal.new_zeros(len(weights), len(self._rows))
        jacobian[:, [places[key] for key in keys]] = weights.to(jacobian)
        values, spread = (
            jacobian @ jacobian.new_tensor([row.estimate for row in self._rows]),
            self._spread.through(jacobian),
        )
        ends = spread.interval(values, (values - torch.inf, values + torch.inf), level)
        return values, *(each.where(jacobian.any(1), 0) for each in (spread.errors, *ends))

    def _lines(self, level: float) -> list[tuple[str, float, float, float, float, str]]:
        numbers = zip(self._rows, self._spread.errors.tolist(), self._ends(level).T.tolist(), strict=True)
        return [(row.name, row.estimate, error, low, high, row.remark) for row, error, (low, high) in numbers]

    def _tests(self) -> Tensor:
        """(rows, 2): each fixed effect's degrees of freedom and p-value, and NaN in the other rows."""
        values, is_tested = (
            self._spread.normal.new_tensor([(row.estimate, row.is_coefficient) for row in self._rows]).view(-1, 2).T
        )
        found = torch.stack([self._spread.degrees, self._spread.p_values(values)], 1)
        return found.where((is_tested.bool() & self._spread.errors.isfinite())[:, None], torch.nan)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The table by name, with the columns ``estimate``, ``std_error``, ``lower``, ``upper`` and ``remark``.

        The fixed effects also have ``df``, their degrees of freedom, and a ``p_value`` against zero.
        """
        import pandas as pd

        table = pd.DataFrame(self._lines(level), columns=["parameter", *ESTIMATES, "remark"]).set_index("parameter")
        table[["df", "p_value"]] = self._tests().cpu().numpy()
        return table

    def _cells(self) -> list[tuple[str, ...]]:
        """With the header. A standard error means nothing beside an interval that lacks an end."""

        def shown(number: float, digits: int) -> str:
            return "" if math.isnan(number) else f"{number:.{digits}g}"

        width = 2 * any(row.is_coefficient for row in self._rows)
        cells: list[tuple[str, ...]] = [(*_HEADER, *("df", "p")[:width], "")]
        for (name, estimate, error, low, high, remark), (df, p) in zip(
            self._lines(0.95), self._tests().tolist(), strict=True
        ):
            error = math.nan if math.isfinite(error) and math.isinf(high - low) else error
            ends = ("", "") if math.isinf(error) else (shown(low, 4), shown(high, 4))
            cells.append(
                (
                    name,
                    shown(estimate, 5),
                    shown(error, 3),
                    *ends,
                    *(shown(df, 3 + 3 * (df >= 999)), shown(p, 2))[:width],
                    remark,
                )
            )
        return cells

    def _facts(self) -> dict[str, str]:
        run = self.diagnostics
        state = f"{'converged' if run.converged else 'NOT CONVERGED'}, preconditioner {run.preconditioner}"
        return {
            "Rows": f"{self.num_rows:,}",
            "Log marginal likelihood": f"{self.log_likelihood:.2f} (Monte Carlo error {run.standard_error:.2g})",
            "AIC": f"{self.aic:.2f} ({self.num_parameters:,} parameters)",
            "Posterior": f"{state}, {run.cg_iterations} CG iterations, jitter {run.jitter:.2g}",
        }

    def __repr__(self) -> str:
        cells = self._cells()
        width = max(len(name) for name, *_ in cells)
        header, *rows = (
            f"{name:<{width}}{''.join(map(str.rjust, numbers, _WIDTHS))}  {remark}".rstrip()
            for name, *numbers, remark in cells
        )
        lines = [self._title, "", header, "-" * len(header), *rows, ""]
        lines += [f"{name:<25}{fact}" for name, fact in self._facts().items()]
        return "\n".join(lines + [""] * bool(self.notes) + [textwrap.fill(note, 100) for note in self.notes])

    def _repr_html_(self) -> str:
        def row(tag: str, cells: tuple[str, ...]) -> str:
            sides = ("left", *["right"] * (len(cells) - 2), "left")
            each = zip(sides, map(html.escape, cells), strict=True)
            return (
                "<tr>" + "".join(f'<{tag} style="text-align: {side}">{text}</{tag}>' for side, text in each) + "</tr>"
            )

        header, *lines = self._cells()
        body = "".join(row("td", cells) for cells in lines)
        facts = "".join(row("td", fact) for fact in self._facts().items())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<div><p><strong>{html.escape(self._title)}</strong></p><table><thead>{row('th', header)}</thead>"
            f"<tbody>{body}</tbody></table><table><tbody>{facts}</tbody></table>{notes}</div>"
        )
