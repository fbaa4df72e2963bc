"""Maps of estimates: at points, on a grid, or in areas."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .pictures import finished, new_panels, parts_of

_Draw = Callable[[Any, Any, str, dict[str, Any]], Any]  # On a panel, a table's column in a style. Gives the artist.
_WIDE = 1.6  # Maps whose width exceeds their height so much stand above each other.


def _maps(
    table: Any,
    draw: _Draw,
    across: Sequence[str],
    shape: float | None,
    panels: Sequence[str],
    title: str,
    value: str | None,
    ax: Any,
) -> Any:
    """One for each level, on one scale. By default, a single map gets its standard error beside it.

    Args:
        shape: the width over the height of what is drawn, if the axes share a unit.
    """
    parts = list(parts_of(table, panels))
    has_room = len(parts) == 1 and (ax is None or np.size(ax) == 2)
    shown = ["estimate", "std_error"] if value is None and has_room else [value or "estimate"]
    ratio, side = float(np.clip(shape or 1.1, 0.3, 4)), 3.3 if len(parts) == 1 else 2.3
    margins = (1.4, 0.9) if len(parts) == 1 else (0.55, 0.8)
    size, most = (
        (side * ratio**0.5 + margins[0], side / ratio**0.5 + margins[1]),
        4 if ratio < _WIDE else 1 + (len(parts) > 3),
    )
    axes = new_panels(len(parts) * len(shown), ax, size, shared=True, most=most)
    for k, column in enumerate(shown):
        own, reach = axes[k :: len(shown)], float(table[column].abs().max())
        style = {"cmap": "viridis", "vmin": 0} if column == "std_error" else {"cmap": "RdBu_r", "vmin": -reach}
        for panel, (name, part) in zip(own, parts, strict=True):
            drawn = draw(panel, part, column, style | {"vmax": reach})
            panel.set(xlabel=across[0], ylabel=across[1], title=name, aspect="auto" if shape is None else "equal")
            if ax is None and len(parts) > 1:
                panel.label_outer()
        label = {"estimate": title, "std_error": "Standard error"}.get(column, f"{title}, {column} end")
        bar = own[0].figure.colorbar(drawn, ax=own)
        if len(own) == 1:
            own[0].set_title(", ".join(filter(None, [label, parts[0][0]])), fontsize="medium")
        else:
            bar.set_label(label, parse_math=False, fontsize="small")
    return finished(axes)


def _shape(points: np.ndarray) -> float:
    width, height = np.ptp(points, axis=0)
    return width / height if width and height else 1.0


def of_points(
    table: Any, across: Sequence[str], panels: Sequence[str], title: str, value: str | None, is_place: bool, ax: Any
) -> Any:
    """As cells if the points lie on a grid."""
    east, north = across

    def draw(panel: Any, part: Any, column: str, style: dict[str, Any]) -> Any:
        if part[east].nunique() * part[north].nunique() > 10 * len(part) or part.duplicated([east, north]).any():
            return panel.scatter(part[east], part[north], c=part[column], s=max(min(2e4 / len(part), 30), 1), **style)
        cells = part.pivot(index=north, columns=east, values=column)
        return panel.pcolormesh(cells.columns, cells.index, cells.to_numpy(), shading="nearest", **style)

    return _maps(
        table,
        draw,
        across,
        _shape(table[[east, north]].to_numpy(float)) if is_place else None,
        panels,
        title,
        value,
        ax,
    )


def _rings(shape: Any) -> list[np.ndarray]:
    """An area's outlines, or its centre as a ring of one point. Holes are left to the areas that fill them."""
    if hasattr(shape, "__geo_interface__") or isinstance(shape, Mapping):
        own = getattr(shape, "__geo_interface__", shape)
        polygons = {"Polygon": [own["coordinates"]], "Point": [[[own["coordinates"]]]]}.get(
            own["type"], own["coordinates"]
        )
        return [np.asarray(polygon[0], float)[:, :2] for polygon in polygons]
    return [np.asarray(ring, float).reshape(-1, 2) for ring in (shape if np.ndim(shape[0]) == 2 else [shape])]


def of_areas(table: Any, area: str, shapes: Any, panels: Sequence[str], title: str, value: str | None, ax: Any) -> Any:
    """Given each one's outlines or centre by its label."""
    from matplotlib.collections import PolyCollection

    if hasattr(shapes, "columns"):
        shapes = shapes["geometry"] if "geometry" in shapes else dict(zip(shapes.index, shapes.to_numpy(), strict=True))
    known = {str(label): own for label, own in (shapes.items() if hasattr(shapes, "items") else enumerate(shapes))}
    if missing := [label for label in table[area].unique().tolist() if str(label) not in known]:
        raise ValueError(f"shapes has nothing for {len(missing):,} of the areas, such as {missing[0]!r}.")
    try:
        rings = {label: _rings(known[str(label)]) for label in table[area].unique().tolist()}
    except (TypeError, ValueError, KeyError, IndexError) as error:
        raise ValueError(f"shapes must hold points, rings of points or polygons, of two coordinates: {error}") from None

    def draw(panel: Any, part: Any, column: str, style: dict[str, Any]) -> Any:
        pairs = [(ring, own) for label, own in zip(part[area], part[column], strict=True) for ring in rings[label]]
        outlines, values = zip(*sorted(pairs, key=lambda pair: -np.ptp(pair[0], axis=0).prod()), strict=True)
        edges: dict[str, Any] = {"edgecolors": "0.4", "linewidths": min(0.5, 100 / len(values))}
        if all(len(ring) == 1 for ring in outlines):
            return panel.scatter(
                *np.vstack(outlines).T, c=values, s=np.clip(1.2e4 / len(values), 1, 120), **edges, **style
            )
        drawn = PolyCollection(outlines, array=values, cmap=style["cmap"], clim=(style["vmin"], style["vmax"]), **edges)
        panel.add_collection(drawn)
        panel.margins(0.01)
        return drawn

    shape = _shape(np.vstack([ring for own in rings.values() for ring in own]))
    return _maps(table, draw, ("", ""), shape, panels, title, value, ax)
