"""Which models are so small that all their components are best held exactly, in the dense part."""

from collections.abc import Callable, Mapping, Sequence

from ...numerics.latent import Geometry, Signature, Structure
from ...numerics.latent.by_output import fits_by_output
from ...numerics.latent.structure import is_field
from ...numerics.neighbors import Locations, NeighborGraph
from .choices import Choices
from .data import TrainingData
from .graphs import has_width, keys_of

# In multiplications of a matrix product: the sparse machinery's fixed cost, and that of a row for each component
_OVERHEAD, _PER_ROW = 1e8, 256
_FIRST_ROWS = 2048  # They show that most large models are not small.


def _is_cheaper(
    structure: Structure, sizes: Mapping[Signature, int], widths: Mapping[Signature, int], by_output: bool
) -> bool:
    """If the outputs are worked on one `by_output`, each is judged as a model of its own."""
    rows, own, outputs = len(structure.features), [each.signature for each in structure.components], structure.outputs
    size = sum(sizes[each] for each in own)
    sparse = _PER_ROW * rows * len(own) + sum(sizes[each] * min(widths[each], sizes[each]) ** 3 / 3 for each in own)
    is_small = (rows * outputs + size) * size**2 <= _OVERHEAD + sparse
    return is_small or (by_output and 2 * rows**3 <= _OVERHEAD + sparse / outputs)


def exact_locations(
    known: Mapping[Signature | None, Locations],
    data: TrainingData,
    structure: Structure,
    geometries: Sequence[Geometry],
    choices: Choices,
    is_compact: Callable[[], bool],
) -> dict[Signature, Locations] | None:
    """Each graph's locations, or None if the sparse form is cheaper or is what was asked for.

    Args:
        known: the graphs that these rows have so far. A model that has been searched stays sparse.
        is_compact: says whether the rows' weights allow work by output.
    """
    if any(each.is_flat for each in structure.components):  # Tables read such levels off the sparse part.
        return None
    widths = {each.signature: each.num_neighbors(choices.num_neighbors) for each in geometries}
    by_output = fits_by_output(structure) and is_compact()

    def if_suited(found: dict[Signature, Locations]) -> dict[Signature, Locations] | None:
        sizes = {key: len(each.rows) for key, each in found.items()}
        takes_all = all(widths[key] >= size - 1 for key, size in sizes.items() if is_field(key))
        is_allowed = choices.chooses_neighbors or takes_all
        return found if is_allowed and _is_cheaper(structure, sizes, widths, by_output) else None

    def locations(geometry: Geometry) -> Locations:
        own = known.get(geometry.signature)
        if own is not None and own.rows.device == geometry.keys.device and own.merges_only_equal(geometry.keys):
            return own
        return Locations.of(keys_of(data, geometry))

    searched = {key: each for key, each in known.items() if isinstance(each, NeighborGraph)}
    own = [(searched.get(each.signature) or searched.get(None), each) for each in geometries]
    if all(graph is not None and has_width(graph, geometry, choices.num_neighbors) for graph, geometry in own):
        return None
    known = {key: each for key, each in known.items() if key not in searched}
    is_long = not known and data.size > _FIRST_ROWS
    if is_long and not if_suited({each.signature: Locations.of(each.keys[:_FIRST_ROWS]) for each in geometries}):
        return None
    return if_suited({each.signature: locations(each) for each in geometries})
