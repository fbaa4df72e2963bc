"""The work behind a model in blocks. Each block's is an `Engine`'s."""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, TypeVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..._errors import UnsupportedError, renumbered
from ..._inputs import as_inputs_like, borrowed, row_chunks
from ..._ranks import Fingerprint, Ranks
from ..._warnings import is_quiet
from ...prediction import Sources
from ..checksum import checksum
from ..engine import NOT_TRAINING_INPUTS, Engine, Measure, Total
from ..intake import read_targets
from ..neighborhood import WORTH_A_SEARCH, distortion
from ..part import TrainingData
from ..snapshot import Snapshot
from ..stored_rows import warn_of_stored_rows
from .agreement import require_agreement
from .deferred import Call, call_of, defer
from .division import Division
from .pilot import pilot_rows
from .predicting import engines_in, rows_in, sources_in
from .regions import Regions
from .review import review, warn_if_rows_interact
from .state import Blocking
from .survey import Frozen, FrozenModel, copy_at, few_rows, freeze, has_moved, named_tensors, suits
from .total import Tally

if TYPE_CHECKING:
    from ..gp import VecchiaGP

_T = TypeVar("_T")
_SETTLING = 128  # Evaluations, within which training moves a default lengthscale to the data's scale
_LEAST_SAMPLE, _LEAST_BLOCKS = 50_000, 4  # Rows and blocks
_GROWTH = 8  # From one sample to the next


class BlockEngine(Engine):
    """With several ranks, all must call any of its methods together."""

    def __init__(self, model: "VecchiaGP", blocking: Blocking) -> None:
        super().__init__(model)
        self._blocking = blocking

    @property
    def ranks(self) -> Ranks:
        return Ranks()

    def _survey(self, frozen: Frozen | None, kwargs: dict[str, Any], data: TrainingData | None = None) -> FrozenModel:
        return FrozenModel(copy_at(self.model, frozen), data or self.data, self._blocking.size, kwargs)

    def _divide(self, survey: FrozenModel) -> Division:
        division = Division(survey, self.ranks)
        if self._blocking.division is None and len(division) > 1:
            warn_of_stored_rows(self.model, survey.data, survey.kwargs)
        return division

    def division(self, kwargs: dict[str, Any], tolerance: float | None, data: TrainingData | None = None) -> Division:
        """The blocks. They follow the present parameters if there are none, or the metric has moved by `tolerance`."""
        blocking, ranks = self._blocking, self.ranks

        def standing() -> tuple[Fingerprint | None, bool]:
            if blocking.frozen is None or not suits(blocking.frozen, self.model):
                return None, False
            then = self._survey(blocking.frozen, kwargs, data)
            if tolerance is not None and _distortion(then, self._survey(None, kwargs, data)) > tolerance:
                return None, False
            stamp = Fingerprint(then.witnesses.values())
            return stamp, blocking.division is not None and blocking.division.serves(then)

        with self.model._cache_lock, ranks.together():
            stamps, served = zip(*ranks.gather("checking blocks", standing), strict=True)
            kept = all(stamp is not None and stamp == stamps[0] for stamp in stamps)
            if not (kept and all(served)):
                frozen = blocking.frozen if kept else freeze(self.model)
                division = self._divide(survey := self._survey(frozen, kwargs, data))
                if blocking.division is None and len(division) > 1 and self.model.training:
                    warn_if_rows_interact(self.model, survey)
                blocking.frozen, blocking.division = frozen, division
            assert blocking.division is not None
            return blocking.division

    def search_if_stale(self) -> bool:
        before = self._blocking.division
        if self.model.refresh_schedule is None or self._blocking.frozen is None:
            return False
        return self.division({}, WORTH_A_SEARCH) is not before

    def refresh(self, **kwargs: Any) -> None:
        self.division(kwargs, -math.inf)

    def bookmark(self) -> Callable[[], None]:
        restore, blocking = super().bookmark(), self._blocking
        kept = blocking.frozen, blocking.division

        def go_back() -> None:
            restore()
            blocking.frozen, blocking.division = kept

        return go_back

    def share_parameters(self) -> None:
        self.ranks.copy_from_first("sharing parameters", [tensor for _, tensor in named_tensors(self.model)])

    def pilot(self) -> Engine:
        self._survey(None, {})  # Any promotion to float64 must reach the model itself, and come first.
        require_agreement("starting", self.model, self.data, {})
        go_back, fresh = self.bookmark(), self._blocking.frozen is None
        rows = pilot_rows(self.division({}, None), self._survey(self._blocking.frozen, {}))
        if fresh and self.model.refresh_schedule is None:  # The one search belongs after the starting values.
            go_back()
        return self.on_rows(self.data, rows)

    def sample_shares(self) -> list[float]:
        least = max(_LEAST_SAMPLE, max(_LEAST_BLOCKS, self.ranks.size) * self._blocking.size)
        steps = math.floor(math.log(self.data.size / least, _GROWTH))
        return [_GROWTH**-step for step in range(steps, 0, -1)]

    def fold(self, step: str, work: Callable[[Engine], _T], combine: Callable[[_T, _T], _T]) -> _T:
        data, size, ranks = self.data, self._blocking.size, self.ranks

        def on_chunk(start: int) -> _T:
            with renumbered(rows := torch.arange(start, min(start + size, data.size), device="cpu")):
                return work(self.on_rows(data, rows))

        def own() -> list[_T]:
            starts = ranks.own(range(0, data.size, size))
            return [reduce(combine, map(on_chunk, starts))] if starts else []

        return reduce(combine, [result for results in ranks.gather(step, own) for result in results])

    def training_prior(self, values: tuple[Any, ...], kwargs: dict[str, Any], share: float = 1.0) -> MultivariateNormal:
        with self.ranks.together():
            kept, given = self.model.train_inputs or (), tuple(map(borrowed, values))
            if len(given) != len(kept) or not all(map(_is_view, given, kept)):
                given = as_inputs_like(given, self.input_kinds, convert=False)
                if not all(map(_agree, given, kept, self.input_kinds)):
                    raise RuntimeError(NOT_TRAINING_INPUTS)
            _refuse_rows_in(kwargs, len(given[0]))
            # Only the inputs matter here, and the model may have no targets yet.
            data = TrainingData(given, given[0], None, self.input_kinds)
            return defer(Call(self.model, given, kwargs, share), self._survey(None, kwargs, data).outputs is not None)

    def whole_prior(self, share: float = 1.0) -> MultivariateNormal:
        return self.training_prior(self.training_data()[0], {}, share)

    def total_of_all(
        self,
        prior: MultivariateNormal,
        likelihood: Likelihood,
        targets: Any,
        added_loss: Callable[[], Tensor | float],
        measure: Measure | None,
    ) -> Total:
        model, blocking, ranks = self.model, self._blocking, self.ranks
        with ranks.together():
            if (call := call_of(prior)) is None:
                raise ValueError(
                    "With a block_size, the objective needs model(train_x) from training mode, just as it was "
                    "returned. Make any change to the prior inside `forward`."
                )
            data = self.data._replace(inputs=call.inputs)
            if targets is not data.targets:
                where = targets if isinstance(targets, Tensor) else call.inputs[0]
                like = call.inputs[0].new_empty((), device=where.device).expand(call.inputs[0].shape)
                data = data._replace(targets=read_targets(targets, like, in_place=True, name="target"))
            require_agreement("evaluating the objective", model, data, call.kwargs, likelihood)
            division = self.division(call.kwargs, WORTH_A_SEARCH if self.search_is_due() else None, data)
            frozen, blocks = blocking.frozen, division.some_blocks(call.share)
            assert frozen is not None
            searcher = copy_at(model, frozen) if has_moved(frozen, model) else None
            ordering = model.ordering if isinstance(model.ordering, str) else checksum([model.ordering])
            search = division, model.num_neighbors, model.seed, ordering
            everything = dict.fromkeys([*model.parameters(), *likelihood.parameters()])
            tally = Tally([parameter for parameter in everything if parameter.requires_grad], ranks)

            def add(block: int, rows: Tensor) -> None:
                part = data.part(rows, model.ordering, model.seed + block)
                blocking.store.restore(block, part, search)
                if searcher is not None and not part._neighborhood.graphs:
                    with torch.no_grad():
                        Engine(searcher, part).refresh(**call.kwargs)
                engine = Engine(model, part)
                own = engine.prior(*part.train_inputs, **call.kwargs)
                evidence = engine.evidence(own, likelihood, part.train_targets)
                tally.add(evidence.value + added_loss() * (len(rows) / data.size), own.loc.dtype, evidence)
                if measure is not None:
                    tally.add_measured(measure(engine, evidence))
                blocking.store.keep(block, part, search)

            def work() -> Any:
                for block in ranks.own(blocks):
                    with renumbered(rows := division.rows(block)):
                        add(block, rows)
                return tally.report()

            total = tally.total(
                ranks.gather("adding up blocks", work), division.size_of(blocks) / data.size, data.kinds[0].device
            )
            model.diagnostics = total.diagnostics
            self._review_now_and_then(call.kwargs)
            return total

    def _review_now_and_then(self, kwargs: dict[str, Any]) -> None:
        """After 1, 2, 4, ... evaluations until it has warned, but not while default lengthscales are settling."""
        blocking = self._blocking
        if is_quiet() or self.model._neighborhood.held:
            return
        if blocking.next_review is None:
            kernels = [each for each in self.model.modules() if isinstance(each, gpytorch.kernels.Kernel)]
            raws = [each.raw_lengthscale for each in kernels if each.has_lengthscale]
            settling = torch.is_grad_enabled() and any(raw.requires_grad and not raw.any() for raw in raws)
            blocking.next_review = _SETTLING if settling else 1
        blocking.evaluations += 1
        if blocking.evaluations >= blocking.next_review:
            blocking.next_review = math.inf if self.review(**kwargs) else 2 * blocking.evaluations

    def review(self, **kwargs: Any) -> bool:
        division = self._blocking.division
        return division is not None and review(self._survey(None, kwargs), division)

    def watched_data(self) -> list[Any]:
        """A few rows, and the count of changes in place. To read all the rows would take too long."""
        data = self.data
        tensors = *data.inputs, data.targets
        versions = [None if each.is_inference() else each._version for each in tensors]
        rows = [each[few_rows(data).to(each.device)] for each in tensors]
        return [self._blocking.size, *data.kinds, *map(id, tensors), *versions, *rows]

    @torch.inference_mode(False)
    @torch.no_grad()
    def _regions(self, kwargs: dict[str, Any]) -> Regions:
        """At the present parameters, whatever those of the last search were."""
        model, ranks = self.model, self.ranks
        with model._cache_lock, ranks.together():
            known = model._predictor
            current = isinstance(known, Regions) and not self.is_outdated(known.snapshot, kwargs)
            if all(ranks.gather("checking the posterior", lambda: current)):
                assert isinstance(known, Regions)
                return known
            model._predictor = known = None
            self._survey(None, kwargs)  # Any promotion to float64 must reach the model itself.
            require_agreement("building the posterior", model, self.data, kwargs)
            survey, division = self._survey(freeze(model), kwargs), self._blocking.division
            served = all(ranks.gather("checking blocks", lambda: division is not None and division.serves(survey)))
            division = division if served and division is not None else self._divide(survey)
            review(survey, division)
            model._predictor = Regions(survey, division, Snapshot(model, *self.watched(kwargs)))
            return model._predictor

    def predict(
        self, inputs: tuple[Tensor, ...], kwargs: dict[str, Any], split: bool = False
    ) -> list[MultivariateNormal]:
        with self.ranks.together():
            return super().predict(inputs, kwargs, split)

    def sources(self, kwargs: dict[str, Any], split: bool) -> Sources:
        return partial(sources_in, self._regions(kwargs), self.model.prediction_options.progress, split)

    def by_row(self, step: str, work: Callable[[Engine, int], Tensor]) -> Tensor:
        with self.ranks.together():
            return rows_in(self._regions({}), self.model.prediction_options.progress, step, work)

    def regions(self, inputs: tuple[Tensor, ...]) -> Iterator[tuple[Tensor, Engine]]:
        return engines_in(self._regions({}), inputs)


def _distortion(then: FrozenModel, now: FrozenModel) -> float:
    if then.witnesses.keys() != now.witnesses.keys():
        return math.inf
    return max(distortion(old, now.witnesses[key]) for key, old in then.witnesses.items())


def _refuse_rows_in(kwargs: dict[str, Any], n: int) -> None:
    for name, value in kwargs.items():
        if tuple(getattr(value, "shape", ()))[:1] == (n,):
            raise UnsupportedError(
                f"{name}= has an entry for each training row, but `forward` gets one block's rows at a time, and only "
                f"the inputs are divided. Make it an input: build the model on (x, {name}), and call model(x, {name})."
            )


def _is_view(given: Any, kept: Tensor) -> bool:
    """Whether `given` is the same memory, so that there is nothing to compare."""
    if not isinstance(given, Tensor):
        return False
    return all(fact(given) == fact(kept) for fact in (Tensor.data_ptr, Tensor.size, Tensor.stride, Tensor.type))


def _agree(given: Tensor, kept: Tensor, kind: Tensor) -> bool:
    """Equal values in any dtype and on any device. With `settings.debug` off, the same shape is enough."""
    if given.shape != kept.shape or not gpytorch.settings.debug.on():
        return given.shape == kept.shape
    chunks = zip(row_chunks(given), row_chunks(kept), strict=True)
    return all(torch.equal(a.to(kind), b.to(kind)) for a, b in chunks)
