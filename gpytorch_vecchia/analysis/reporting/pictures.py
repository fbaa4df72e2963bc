"""Pictures of estimates with their intervals. Matplotlib is imported only when one is drawn."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

ESTIMATES = "estimate", "std_error", "lower", "upper"  # The columns of every table
_MOST_LABELLED = 40  # Levels along an axis
_MOST_IN_LEGEND, _MOST_PANELS, _PANELS_ACROSS = 10, 36, 4


def new_panels(
    count: int, ax: Any, size: tuple[float, float] = (5.5, 3.6), shared: bool = False, most: int = _PANELS_ACROSS
) -> list[Any]:
    """The axes given, or those of a new figure with panels of this `size` in inches, at `most` so many across."""
    if ax is not None:
        if len(given := list(np.ravel(ax))) != count:
            raise ValueError(f"This picture has {count} panels, but ax has {len(given)}.")
        return given
    if count > _MOST_PANELS:
        raise ValueError(f"This picture would have {count} panels. Choose up to {_MOST_PANELS} of the levels with at=.")
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Pictures need Matplotlib: pip install matplotlib") from error
    rows = math.ceil(count / most)
    across = math.ceil(count / rows)
    options: dict[str, Any] = {"sharex": shared, "sharey": shared, "layout": "compressed", "squeeze": False}
    axes = list(plt.subplots(rows, across, figsize=(size[0] * across, size[1] * rows), **options)[1].ravel())
    for k in range(count, len(axes)):
        axes[k].remove()
        axes[k - across].tick_params(labelbottom=True)
    return axes[:count]


def finished(axes: list[Any]) -> Any:
    """The axes as a caller gets them. Their texts are the user's names and labels, and never mathtext."""
    for own in axes:
        legend = [] if own.get_legend() is None else own.get_legend().get_texts()
        for text in (own.title, own.xaxis.label, own.yaxis.label, *legend):
            text.set_parse_math(False)
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def parts_of(table: Any, columns: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """The rows of each combination of these columns, with its title."""
    if not columns:
        yield "", table
        return
    for key, part in table.groupby(list(columns), sort=False, observed=True, dropna=False):
        yield ", ".join(f"{column} = {value}" for column, value in zip(columns, key, strict=True)), part


def _add_legend(axes: Any, lines: list[Any], names: Sequence[str]) -> None:
    """Matplotlib would leave out a name that starts with an underscore."""
    if 1 < len(lines) <= _MOST_IN_LEGEND:
        for text, name in zip(axes.legend(lines, ["-"] * len(lines), fontsize="small").get_texts(), names, strict=True):
            text.set_text(name)


def totals(table: Any, keys: Sequence[str], title: str, ax: Any) -> Any:
    """A point and an interval for each label, and a colour for each response and each value of any further key."""
    (axes,), by, lines = new_panels(1, ax), next(iter(keys), None), []
    responses = list(parts_of(table, [*keys[1:], *["response"] * ("response" in table)]))
    labels = np.unique(table[by].to_numpy()) if by else np.array(["all points"])
    on_scale = labels.dtype.kind in "iufM"
    places = labels if on_scale else np.arange(len(labels))
    gap = np.diff(places).min() if len(places) > 1 else 0 if on_scale else 1
    for k, (name, part) in enumerate(responses):
        at = places[labels.searchsorted(part[by].to_numpy())] if by else places
        at = at + gap * 0.5 * (k - (len(responses) - 1) / 2) / len(responses) if len(responses) > 1 else at
        lines += axes.plot(at, part["estimate"], "o", label=name)
        axes.vlines(at, part["lower"], part["upper"], color=lines[-1].get_color())
    if not on_scale:
        is_crowded = sum(len(str(each)) for each in labels) > 50
        axes.set_xticks(places, map(str, labels), rotation=90 * is_crowded, parse_math=False)
        axes.set_xlim(-0.6, len(labels) - 0.4)
    elif labels.dtype.kind != "M" and (labels % 1 == 0).all():
        axes.xaxis.get_major_locator().set_params(integer=True)
    if table["lower"].min() >= 0 and table["lower"].min() < 0.5 * table["upper"].max():
        axes.set_ylim(bottom=-0.03 * table["upper"].max())
    _add_legend(axes, lines, [name for name, _ in responses])
    axes.set(xlabel=by or "", ylabel=title)
    return finished([axes])


def levels(
    table: Any, labels: Sequence[str], panels: Sequence[str], title: str, ax: Any, with_zero: bool = True
) -> Any:
    """A point and an interval for each level. An interval without an end runs off the picture."""
    parts = list(parts_of(table, panels))
    count = len(parts[0][1])
    many = count > _MOST_LABELLED
    axes = new_panels(len(parts), ax, (4.5, 4.0 if many else 1.4 + 0.22 * count))
    for panel, (name, part) in zip(axes, parts, strict=True):
        part, places = part.sort_values("estimate") if many else part, np.arange(len(part))
        ends = part[["lower", "upper"]].to_numpy()
        every = ends if with_zero else table[["lower", "upper"]].to_numpy()  # Means share one scale.
        known = np.append(own := every[np.isfinite(every)], [0] * (with_zero or not len(own)))
        low, high = known.min() - (margin := 0.1 * np.ptp(known) or 1.0), known.max() + margin
        panel.hlines(
            places, *ends.clip(low, high).T, color="C0", linewidth=0.5 if many else 1.5, alpha=0.4 if many else 1
        )
        panel.plot(
            part["estimate"].where(np.isfinite(ends).all(1)), places, "o", color="C0", markersize=2 if many else 5
        )
        for end, edge, marker in ((ends[:, 0], low, "<"), (ends[:, 1], high, ">")):
            if len(endless := places[np.isinf(end)]):  # An empty line that is not clipped would upset the layout.
                panel.plot(np.full(len(endless), edge), endless, marker, color="C0", clip_on=False)
        if with_zero:
            panel.axvline(0, color="black", linewidth=0.7)
        if not many:
            names = [":".join(map(str, key)) for key in part[list(labels)].itertuples(index=False)]
            panel.set_yticks(places, names, parse_math=False)
            panel.set_ylim(count - 0.4, -0.6)
        panel.set(xlim=(low, high), xlabel=title, ylabel=":".join(labels) + ", by rank" * many, title=name)
    return finished(axes)


def curves(table: Any, along: str, labels: Sequence[str], panels: Sequence[str], title: str, ax: Any) -> Any:
    """A curve with its band for each level."""
    parts = list(parts_of(table, panels))
    axes = new_panels(len(parts), ax)
    for panel, (name, part) in zip(axes, parts, strict=True):
        lines = list(parts_of(part.sort_values(along, kind="stable"), labels))
        for label, own in lines:
            (line,) = panel.plot(own[along], own["estimate"], label=label)
            panel.fill_between(own[along], own["lower"], own["upper"], color=line.get_color(), alpha=0.2, linewidth=0)
        panel.axhline(0, color="black", linewidth=0.7)
        _add_legend(panel, list(panel.lines)[-1 - len(lines) : -1], [label for label, _ in lines])
        if part[along].dtype.kind == "M":
            panel.tick_params("x", labelrotation=30)
        panel.set(xlabel=along, ylabel=title, title=name)
    return finished(axes)


def residuals(values: np.ndarray, against: np.ndarray, name: str, checks: Sequence[str], ax: Any) -> Any:
    """Against normal quantiles, with a pointwise 95% band, and against a covariate, with the means of up to 20 bins."""
    left, right = axes = new_panels(2, ax, (4.2, 3.6))
    n, dots = len(values), {"markersize": 3 if len(values) < 5000 else 1, "rasterized": len(values) > 5000}
    ranks = np.arange(1, n + 1)
    some = np.unique(np.clip(np.round(n * stats.norm.cdf(np.linspace(-6, 6, 400))), 1, n))
    band = (stats.norm.ppf(stats.beta.ppf(share, some, n + 1 - some)) for share in (0.025, 0.975))
    left.fill_between(stats.norm.ppf((some - 0.5) / n), *band, color="0.85", linewidth=0)
    left.axline((0, 0), slope=1, color="black", linewidth=0.7)
    left.plot(stats.norm.ppf((ranks - 0.5) / n), np.sort(values), ".", **dots)
    left.text(0.03, 0.97, "\n".join(checks), transform=left.transAxes, va="top", fontsize="small")
    left.set(xlabel="Normal quantile", ylabel="Quantile residual")
    right.plot(against, values, ".", alpha=0.4, **dots)
    right.axhline(0, color="black", linewidth=0.7)
    codes = np.unique(against, return_inverse=True)[1]
    edges = np.quantile(codes, np.linspace(0, 1, min(max(n // 40, 1), 20) + 1)[1:-1])
    bins = codes if codes.max() < 20 else np.searchsorted(edges, codes)
    members = [np.flatnonzero(bins == each) for each in np.unique(bins)]
    middles = [against[rows[codes[rows].argsort()[len(rows) // 2]]] for rows in members]
    means, errors = [values[rows].mean() for rows in members], [1.96 / math.sqrt(len(rows)) for rows in members]
    right.errorbar(middles, means, errors, fmt="o", color="C3", markersize=4)
    right.set(xlabel=name, ylabel="Quantile residual")
    return finished(axes)
