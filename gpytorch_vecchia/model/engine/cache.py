"""What is kept about one set of rows from one evaluation to the next."""

import threading
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor

from ...numerics.inference import Sites, Start
from ...numerics.latent import Design, Layout, Pinned, Signature
from ...numerics.neighbors import Locations
from .neighborhood import Searched
from .snapshot import Key

Graphs = dict[Signature | None, Searched]


class WarmStart(NamedTuple):
    """Where the last evaluation ended. It is kept by data row, so that it outlives a new search for neighbours."""

    values: Tensor | None = None  # The posterior mean, as `Design.portable` gives it
    sites: Sites | None = None
    tolerance: float = 0.0  # These two are as in `Start`.
    for_difference: bool = False

    @classmethod
    def at(cls, design: Design, mode: Tensor, sites: Sites | None) -> "WarmStart":
        return cls(design.portable(mode), sites and sites.released())

    def opposite(self, other: "WarmStart | None") -> "WarmStart":
        """The start for a step that is the reverse of the one from here to the `other`."""
        own, far = self.sites, other and other.sites
        if other is None or own is None or not far or own.cavity is None or far.cavity is None:
            return self
        if own.weights.shape != own.centre.shape:
            return self
        far = far.centred(own.centre)
        shrunk = (2 - far.weights / own.weights).nan_to_num(1).clamp(0.5, 2)
        return self._replace(sites=own._replace(score=2 * own.score - far.score, weights=own.weights * shrunk))

    def on(self, design: Design) -> Start:
        return Start(design.from_portable(self.values), self.sites, self.tolerance, self.for_difference)


@dataclass(eq=False)
class Cache:
    """An engine holds `lock` while it reads or replaces the graphs, the warm start or the predictor.

    Attributes:
        graphs: by signature. The one graph of saved format 1 has none until the model's kernel has been read. The
            dictionary is replaced, never changed, so copies can share it.
        checksum: of the inputs that the graphs were searched on.
        steps: of training, which the refresh schedule counts.
        calls: of the objective outside `fit`, by which the model's choices are checked.
        keeps_choices: whether predictions leave the model's choices unchecked, as those of a nearby copy do.
        held: while set, evaluations do not count as steps, so no scheduled search happens.
        tolerance: as in `Start`, for evaluations.
        predictor: the posterior, in the form that the engine keeps it in.
        analysis: what `Engine.of_parameters` keeps, with the snapshot that it holds for.
        written: as for `Snapshot`.
        members: the caches of a batch of data sets. It is empty for one data set, and None until that is known.
        output_dims: for such a batch, as for `member_of`.
        pinned: for a part of a model in blocks, the dense part that all share.
        nearby: if set, the predictor starts here, and keeps the solvers' choices that `layout` has.
        widths: if set, the numbers of a test point's neighbours, which then need no judging.
    """

    NEIGHBORS: ClassVar[tuple[str, ...]] = "graphs", "layout", "checksum", "steps"  # The fields that a search sets

    graphs: Graphs = field(default_factory=dict)
    layout: Layout | None = None
    checksum: int | None = None
    steps: int = 0
    calls: int = 0
    keeps_choices: bool = False
    held: bool = False
    tolerance: float = 0.0
    warm_start: WarmStart | None = None
    predictor: Any = None
    nearby: WarmStart | None = None
    widths: dict[Signature, int] | None = None
    analysis: Any = None
    written: frozenset[Key] = frozenset()
    members: dict[tuple[int, ...], "Cache"] | None = None
    output_dims: int = 0
    pinned: Pinned | None = None
    lock: Any = field(default_factory=threading.RLock)

    @property
    def largest_graph(self) -> Locations:
        return max((graph for graph, _ in self.graphs.values()), key=lambda graph: len(graph.rows))

    def keep(self, graphs: Graphs, checksum: int) -> None:
        """Drop what depended on the old graphs, if any is new."""
        old = self.graphs if checksum == self.checksum else {}
        if graphs.keys() != old.keys() or any(graphs[key].graph is not old[key].graph for key in graphs):
            self.predictor, self.warm_start = None, self.warm_start if checksum == self.checksum else None
            self.graphs, self.layout, self.checksum = graphs, None, checksum

    def forget_posterior(self) -> None:
        """Drop all that depends on the targets or on the dtype, and keep the neighbours."""
        self.warm_start = self.predictor = self.nearby = self.widths = self.analysis = self.members = None

    def start_for_difference(self) -> WarmStart:
        """Let the next evaluation be precise enough for one."""
        self.warm_start = (self.warm_start or WarmStart())._replace(for_difference=True)
        return self.warm_start

    def copy(self) -> Self:
        """With the same neighbours and no posterior. Work on a copy is not training, so its neighbours are held."""
        twin = replace(self, held=True, tolerance=0.0, lock=threading.RLock())
        twin.forget_posterior()
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())
