"""Pictures of estimates with their intervals. Matplotlib is imported only when one is drawn."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import stats

ESTIMATES = "estimate", "std_error", "lower", "upper"  # The columns of every table
_MOST_LABELLED = 40  # Levels along an axis
_MOST_IN_LEGEND, _MOST_PANELS, _PANELS_ACROSS = 10, 36, 4


def _panels(count: int, ax: Any, size: tuple[float, float] = (5.5, 3.6), shared: bool = False) -> list[Any]:
    """The axes given, or those of a new figure with panels of this `size` in inches."""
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
    rows = math.ceil(count / _PANELS_ACROSS)
    across = math.ceil(count / rows)
    options: dict[str, Any] = {"sharex": shared, "sharey": shared, "layout": "constrained", "squeeze": False}
    axes = list(plt.subplots(rows, across, figsize=(size[0] * across, size[1] * rows), **options)[1].ravel())
    for k in range(count, len(axes)):
        axes[k].remove()
        axes[k - across].tick_params(labelbottom=True)
    return axes[:count]


def _returned(axes: list[Any]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def _parts(table: Any, columns: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """The rows of each combination of these columns, with its title."""
    if not columns:
        yield "", table
        return
    for key, part in table.groupby(list(columns), sort=False, observed=True, dropna=False):
        yield ", ".join(f"{column} = {value}" for column, value in zip(columns, key, strict=True)), part


def totals(table: Any, by: str | None, title: str, ax: Any) -> Any:
    """A point and an interval for each label, and a colour for each response."""
    (axes,), responses = _panels(1, ax), list(_parts(table, ["response"] if "response" in table else []))
    labels = responses[0][1][by].to_numpy() if by else np.array(["all points"])
    on_scale = labels.dtype.kind in "iufM"
    places = labels if on_scale else np.arange(len(labels))
    gap = np.diff(places).min() if len(places) > 1 else 0 if on_scale else 1
    for k, (name, part) in enumerate(responses):
        at = places + gap * 0.5 * (k - (len(responses) - 1) / 2) / len(responses) if len(responses) > 1 else places
        (points,) = axes.plot(at, part["estimate"], "o", label=name)
        axes.vlines(at, part["lower"], part["upper"], color=points.get_color())
    if not on_scale:
        axes.set_xticks(places, map(str, labels), rotation=90 * (sum(len(str(each)) for each in labels) > 50))
        axes.set_xlim(-0.6, len(labels) - 0.4)
    elif labels.dtype.kind != "M" and (labels % 1 == 0).all():
        axes.xaxis.get_major_locator().set_params(integer=True)
    if table["lower"].min() >= 0 and table["lower"].min() < 0.5 * table["upper"].max():
        axes.set_ylim(bottom=-0.03 * table["upper"].max())
    if len(responses) > 1:
        axes.legend()
    axes.set(xlabel=by or "", ylabel=title)
    return axes


def levels(table: Any, labels: Sequence[str], panels: Sequence[str], title: str, ax: Any) -> Any:
    """A point and an interval for each level. An interval without an end runs off the picture."""
    parts = list(_parts(table, panels))
    count = len(parts[0][1])
    many = count > _MOST_LABELLED
    axes = _panels(len(parts), ax, (4.5, 4.0 if many else 1.4 + 0.22 * count))
    for panel, (name, part) in zip(axes, parts, strict=True):
        part, places = part.sort_values("estimate") if many else part, np.arange(len(part))
        ends = part[["lower", "upper"]].to_numpy()
        known = np.append(ends[np.isfinite(ends)], 0)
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
        panel.axvline(0, color="black", linewidth=0.7)
        if not many:
            panel.set_yticks(places, [":".join(map(str, key)) for key in part[list(labels)].itertuples(index=False)])
            panel.set_ylim(count - 0.4, -0.6)
        panel.set(xlim=(low, high), xlabel=title, ylabel=":".join(labels) + ", by rank" * many, title=name)
    return _returned(axes)


def curves(table: Any, along: str, labels: Sequence[str], panels: Sequence[str], title: str, ax: Any) -> Any:
    """A curve with its band for each level."""
    parts = list(_parts(table, panels))
    axes = _panels(len(parts), ax)
    for panel, (name, part) in zip(axes, parts, strict=True):
        lines = list(_parts(part.sort_values(along, kind="stable"), labels))
        for label, own in lines:
            (line,) = panel.plot(own[along], own["estimate"], label=label)
            panel.fill_between(own[along], own["lower"], own["upper"], color=line.get_color(), alpha=0.2, linewidth=0)
        panel.axhline(0, color="black", linewidth=0.7)
        if 1 < len(lines) <= _MOST_IN_LEGEND:
            panel.legend(fontsize="small")
        if part[along].dtype.kind == "M":
            panel.tick_params("x", labelrotation=30)
        panel.set(xlabel=along, ylabel=title, title=name)
    return _returned(axes)


def _draw_map(panel: Any, table: Any, across: Sequence[str], value: str, style: dict[str, Any]) -> Any:
    """As cells if the points lie on a grid."""
    east, north = across
    if table[east].nunique() * table[north].nunique() > 10 * len(table) or table.duplicated([east, north]).any():
        return panel.scatter(table[east], table[north], c=table[value], s=max(min(2e4 / len(table), 30), 1), **style)
    cells = table.pivot(index=north, columns=east, values=value)
    return panel.pcolormesh(cells.columns, cells.index, cells.to_numpy(), shading="nearest", **style)


def maps(
    table: Any, across: Sequence[str], panels: Sequence[str], title: str, value: str | None, is_place: bool, ax: Any
) -> Any:
    """A map for each level, on one scale. By default, a single map gets its standard error beside it."""
    parts = list(_parts(table, panels))
    has_room = len(parts) == 1 and (ax is None or np.size(ax) == 2)
    shown = ["estimate", "std_error"] if value is None and has_room else [value or "estimate"]
    axes = _panels(len(parts) * len(shown), ax, (4.4, 3.6) if len(parts) == 1 else (2.9, 2.6), shared=True)
    for k, column in enumerate(shown):
        own, reach = axes[k :: len(shown)], float(table[column].abs().max())
        style = {"cmap": "viridis", "vmin": 0} if column == "std_error" else {"cmap": "RdBu_r", "vmin": -reach}
        for panel, (name, part) in zip(own, parts, strict=True):
            drawn = _draw_map(panel, part, across, column, style | {"vmax": reach})
            panel.set(xlabel=across[0], ylabel=across[1], title=name, aspect="equal" if is_place else "auto")
            if ax is None and len(parts) > 1:
                panel.label_outer()
        label = {"estimate": title, "std_error": "Standard error"}.get(column, f"{title}, {column} end")
        own[0].figure.colorbar(drawn, ax=own, label=label)
    return _returned(axes)


def residuals(values: np.ndarray, against: np.ndarray, name: str, ax: Any) -> Any:
    """Against normal quantiles, with a pointwise 95% band, and against a covariate, with the means of up to 20 bins."""
    left, right = axes = _panels(2, ax, (4.2, 3.6))
    n, dots = len(values), {"markersize": 3 if len(values) < 5000 else 1, "rasterized": len(values) > 5000}
    ranks = np.arange(1, n + 1)
    some = np.unique(np.clip(np.round(n * stats.norm.cdf(np.linspace(-6, 6, 400))), 1, n))
    band = (stats.norm.ppf(stats.beta.ppf(share, some, n + 1 - some)) for share in (0.025, 0.975))
    left.fill_between(stats.norm.ppf((some - 0.5) / n), *band, color="0.85", linewidth=0)
    left.axline((0, 0), slope=1, color="black", linewidth=0.7)
    left.plot(stats.norm.ppf((ranks - 0.5) / n), np.sort(values), ".", **dots)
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
    return _returned(axes)
