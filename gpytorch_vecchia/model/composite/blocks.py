"""The work behind a model in blocks. Each block's is an `Engine`'s."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ..._errors import UnsupportedError, renumbered
from ..._inputs import as_inputs_like, as_targets, borrowed, row_chunks
from ..._warnings import is_quiet
from ...adapter.insides import version_of
from ...adapter.terms import Reading
from ...numerics.inference import Evidence
from ...numerics.latent import Pinned, Structure
from ...numerics.latent.dense import term_columns
from ..engine import Engine, Model
from ..engine.checksum import checksum
from ..engine.choices import Choices, Trial
from ..engine.data import TrainingData, sampled_rows
from ..engine.engine import Combine, PosteriorWork
from ..engine.evaluation import NOT_TRAINING_INPUTS, AddedLoss, Measure, Total
from ..engine.neighborhood import WORTH_A_SEARCH, distortion, sketch
from ..engine.predicting import Predicting, UncertainMean
from ..prediction import Sources
from .agreement import require_agreement
from .cache import BlockCache
from .coarse import CoarsePrior
from .deferred import Call, call_of, defer
from .division import Division
from .fixed import FixedModel, Frozen, copy_at, few_rows, freeze, has_moved, named_tensors, suits
from .pilot import pilot_rows
from .predicting import engines_in, rows_in, sources_in
from .ranks import Fingerprint, Ranks
from .regions import Regions
from .review import crossings_in, merge_if_levels_span, refuse_unsuited, review
from .shared import Pass, integrated_over
from .total import Tally

_T = TypeVar("_T")
_MIXING_ROWS = 2000  # They show how the parameters mix the dense part's columns.
_SETTLING = 128  # Evaluations, within which training moves a default lengthscale to the data's scale
_LEAST_SAMPLE, _LEAST_BLOCKS = 50_000, 4  # Rows and blocks
_GROWTH = 8  # From one sample to the next


class BlockEngine(Engine):
    """With several ranks, all must call any of its methods together."""

    cache: BlockCache

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.ranks = Ranks()
        self.is_first_rank = self.ranks.rank == 0

    def together(self) -> AbstractContextManager[None]:
        return self.ranks.together()

    def recover_from(self, error: Exception) -> None:
        self.ranks.recover_from(error)

    def on_first_rank(self, step: str, work: Callable[[], _T]) -> _T:
        return self.ranks.from_first(step, work)

    def block_rows(self) -> list[Tensor]:
        division = self.division({}, None)
        return [division.rows(block) for block in division.blocks]

    def num_shared(self, kwargs: dict[str, Any]) -> int:
        return self._fixed_at(None, kwargs).dense_size

    def at_rest(self, twin: Engine) -> Engine:
        return twin

    def independent_size(self) -> int | None:
        return self.cache.size if len(self.division({}, None)) > 1 else None

    def shared_prior(self) -> CoarsePrior | None:
        return None if (size := self.independent_size()) is None else CoarsePrior(self, size, self._pinned({}))

    def linking_inputs(self, count: int) -> list[tuple[Tensor, ...]]:
        return [self.data.inputs_at(sampled_rows(self.data.size, count))] if self.independent_size() else []

    def _fixed_at(self, frozen: Frozen | None, kwargs: dict[str, Any], data: TrainingData | None = None) -> FixedModel:
        return FixedModel(copy_at(self.model, frozen), data or self.data, self.cache.size, kwargs)

    def _divide(self, fixed: FixedModel) -> Division:
        division = Division(fixed, self.ranks)
        if self.cache.division is None and len(division) > 1:
            refuse_unsuited(self.model, fixed)
        merge_if_levels_span(fixed, division)
        return division

    def division(self, kwargs: dict[str, Any], tolerance: float | None, data: TrainingData | None = None) -> Division:
        """The blocks. They follow the present parameters if there are none, or the metric has moved by `tolerance`."""
        cache, ranks = self.cache, self.ranks

        def standing() -> tuple[Fingerprint | None, bool]:
            if cache.frozen is None or not suits(cache.frozen, self.model):
                return None, False
            then = self._fixed_at(cache.frozen, kwargs, data)
            if tolerance is not None and _distortion(then, self._fixed_at(None, kwargs, data)) > tolerance:
                return None, False
            stamp = Fingerprint(then.metric_sample.values())
            return stamp, cache.division is not None and cache.division.serves(then)

        with self.cache.lock, ranks.together():
            stamps, served = zip(*ranks.gather("checking blocks", standing), strict=True)
            kept = all(stamp is not None and stamp == stamps[0] for stamp in stamps)
            if not (kept and all(served)):
                frozen = cache.frozen if kept else freeze(self.model)
                division = self._divide(self._fixed_at(frozen, kwargs, data))
                cache.frozen, cache.division = frozen, division
            assert cache.division is not None
            return cache.division

    def search_if_stale(self, tolerance: float) -> bool:
        before = self.cache.division
        if self.model.refresh_schedule is None or self.cache.frozen is None:
            return False
        return self.division({}, tolerance) is not before

    def refresh(self, **kwargs: Any) -> None:
        self.division(kwargs, -math.inf)

    def reconsider(self, evidence: Evidence | None = None, **kwargs: Any) -> bool:
        with self.ranks.together():
            return self._choose(self.division(kwargs, None), kwargs, True)

    def _choose(self, division: Division, kwargs: dict[str, Any], is_due: bool) -> bool:
        """The first rank judges a few blocks if that `is_due`, and all take its choices."""
        model = self.model

        def trials() -> Iterator[Trial]:
            twin = copy_at(model, None)
            for block in division.some_blocks(max(_LEAST_SAMPLE / self.data.size, _LEAST_BLOCKS / len(division))):
                engine = Engine(twin, self.data.part(division.rows(block), block))
                yield engine.trial(engine.quiet_evidence(kwargs))

        def choose() -> Choices:
            return self.judged(trials()) if is_due and model._choices.is_open else model._choices

        return self.adopt(self.ranks.from_first("checking the choices", choose))

    def share_parameters(self) -> None:
        self.ranks.copy_from_first("sharing parameters", [tensor for _, tensor in named_tensors(self.model)])

    def pilot(self) -> Engine:
        self._fixed_at(None, {})  # Any promotion to float64 must reach the model itself, and come first.
        require_agreement("starting", self.model, self.data, {})
        go_back, fresh = self.bookmark(), self.cache.frozen is None
        rows = pilot_rows(self.division({}, None), self._fixed_at(self.cache.frozen, {}))
        if fresh and self.model.refresh_schedule is None:  # The one search belongs after the starting values.
            go_back()
        return Engine(self.model, self.data.part(rows))

    def sample_shares(self) -> list[float]:
        least = max(_LEAST_SAMPLE, max(_LEAST_BLOCKS, self.ranks.size) * self.cache.size)
        steps = math.floor(math.log(self.data.size / least, _GROWTH))
        steps = steps if steps < 1 or self.independent_size() else 0  # A group may have made all the rows one block.
        return [_GROWTH**-step for step in range(steps, 0, -1)]

    def fold(self, step: str, work: Callable[[Engine], _T], combine: Callable[[_T, _T], _T]) -> _T:
        data, size, ranks = self.data, self.cache.size, self.ranks

        def on_chunk(start: int) -> _T:
            with renumbered(rows := torch.arange(start, min(start + size, data.size), device="cpu")):
                return work(Engine(self.model, data.part(rows)))

        def own() -> list[_T]:
            starts = ranks.own(range(0, data.size, size))
            return [reduce(combine, map(on_chunk, starts))] if starts else []

        return reduce(combine, [result for results in ranks.gather(step, own) for result in results])

    @torch.no_grad()
    def fold_posteriors(
        self, step: str, work: PosteriorWork, combine: Combine = torch.add, evidence: Evidence | None = None
    ) -> tuple[Tensor, ...]:
        own: list[tuple[Tensor, ...]] = []  # This rank's results so far, combined on the host

        def joined(results: list[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
            return tuple(reduce(combine, each) for each in zip(*results, strict=True))

        def measure(engine: Engine, evidence: Evidence) -> Tensor:
            own[:] = [joined([*own, tuple(each.cpu() for each in work(engine, evidence.approximation))])]
            return evidence.value.new_zeros(())

        self.total(self.whole_prior(), self.model.likelihood, self.data.targets, measure=measure, held=self._pinned({}))
        results = joined([result for each in self.ranks.gather(step, lambda: own) for result in each])
        return tuple(each.to(self.input_kinds[0].device) for each in results)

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
            return defer(Call(self.model, given, kwargs, share), self._fixed_at(None, kwargs, data).outputs is not None)

    def whole_prior(self, share: float = 1.0) -> MultivariateNormal:
        return self.training_prior(self.data.inputs, {}, share)

    def total(
        self,
        prior: MultivariateNormal,
        likelihood: Likelihood,
        targets: Any,
        added_loss: AddedLoss | None = None,
        measure: Measure | None = None,
        held: Pinned | None = None,
    ) -> Total:
        """With the dense part `held`, it is that given those values."""
        model, cache, ranks = self.model, self.cache, self.ranks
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
                data = data._replace(targets=as_targets(borrowed(targets, like), "target", like))
            require_agreement("evaluating the objective", model, data, call.kwargs, likelihood)
            division = self.division(call.kwargs, WORTH_A_SEARCH if self.search_is_due() else None, data)
            if not cache.held:
                self._choose(division, call.kwargs, self.check_is_due())
            frozen, blocks = cache.frozen, division.some_blocks(call.share)
            assert frozen is not None
            searcher = copy_at(model, frozen) if has_moved(frozen, model) else None
            ordering = model.ordering if isinstance(model.ordering, str) else checksum([model.ordering])
            search = division, model.num_neighbors, model.seed, ordering
            everything = dict.fromkeys([*model.parameters(), *likelihood.parameters()])
            is_tracked = torch.is_grad_enabled()

            def add(tally: Tally, block: int, rows: Tensor, pinned: Pinned | None) -> None:
                part = data.part(rows, block)
                engine = Engine(model, part, replace(cache.store.cache_of(block, part, search), pinned=pinned))
                if searcher is not None and not engine.cache.graphs:
                    with torch.no_grad():
                        Engine(searcher, part, engine.cache).refresh(**call.kwargs)
                own = engine.prior(*part.inputs, **call.kwargs)
                evidence = engine.evidence(own, likelihood, part.targets)
                added = added_loss() * (len(rows) / data.size) if added_loss else 0
                tally.add(evidence.value + added, own.loc.dtype, evidence)
                if measure is not None:
                    with torch.set_grad_enabled(is_tracked):
                        tally.add_measured(measure(engine, evidence))
                cache.store.keep(block, engine.cache, search)

            def add_up(pinned: Pinned | None, leaves: list[Tensor]) -> tuple[Total, Tally]:
                tally = Tally([*(parameter for parameter in everything if parameter.requires_grad), *leaves], ranks)

                def work() -> Any:
                    for block in ranks.own(blocks):
                        with renumbered(rows := division.rows(block)):
                            add(tally, block, rows, pinned)
                    return tally.report()

                share, device = division.size_of(blocks) / data.size, data.kinds[0].device
                return tally.total(ranks.gather("adding up blocks", work), share, device, leaves), tally

            @torch.inference_mode(False)
            @torch.enable_grad()
            def run(pinned: Pinned) -> Pass:
                leaf = pinned.values.clone().requires_grad_()
                total, tally = add_up(pinned._replace(values=leaf), [leaf])
                return Pass(total if is_tracked else total._replace(value=total.value.detach()), *tally.shared)

            total = (
                add_up(held, [])[0]
                if held is not None
                else self._sharing(call.kwargs, data, run, is_tracked) or add_up(None, [])[0]
            )
            model.diagnostics = total.diagnostics
            self._review_now_and_then(call.kwargs)
            return total

    @torch.inference_mode(False)
    def _sharing(
        self, kwargs: dict[str, Any], data: TrainingData, run: Callable[[Pinned], Pass], is_tracked: bool
    ) -> Total | None:
        """The total over a dense part, or None if there is none."""
        model, cache, fixed = self.model, self.cache, self._fixed_at(None, kwargs, data)
        flat, terms = model._integrated and model._integrated(data.inputs_at(few_rows(data))), fixed.dense_size
        if not (size := terms + (0 if flat is None else flat.columns.shape[2])):
            return None
        values, last = fixed.structure.features.new_zeros(size), cache.shared
        covariance = values.diag()
        if last is not None and len(last.values) >= terms:
            values[:terms] = last.values[:terms]
            covariance = last.covariance.to(values) if len(last.values) == size else covariance
        tolerance = model.solver.accuracy.tolerance_or(1e-3)
        columns = values.new_zeros(0, terms + 1)
        if terms and is_tracked:
            with renumbered(rows := sampled_rows(data.size, min(_MIXING_ROWS, cache.size))):
                prior = Engine(model).prior(*data.inputs_at(rows), **kwargs)
                structure = Structure(Reading(prior.lazy_covariance_matrix))
                columns = term_columns(structure, structure.features).flatten(0, 1)
                columns = torch.cat([columns, prior.mean.double().reshape(-1, 1)], 1)
        precisely = is_tracked and cache.held and not cache.tolerance  # Neither a step of training nor one of a fit
        total, cache.shared = integrated_over(run, Pinned(values, covariance), columns, flat, tolerance, precisely)
        cache.shared_at = None if flat or total.share < 1 else freeze(model)
        return total

    def _pinned(self, kwargs: dict[str, Any]) -> Pinned | None:
        """The dense part's posterior mean at the present parameters, if there is such a part."""
        if not self._fixed_at(None, kwargs).dense_size:
            return None
        at, diagnostics = self.cache.shared_at, self.model.diagnostics
        if any(self.ranks.gather("checking the dense part", lambda: at is None or has_moved(at, self.model))):
            with torch.no_grad(), self.holding_neighbors():
                self.total(self.training_prior(self.data.inputs, kwargs), self.model.likelihood, self.data.targets)
            self.model.diagnostics = diagnostics
        assert self.cache.shared is not None
        return self.cache.shared

    def _review_now_and_then(self, kwargs: dict[str, Any]) -> None:
        """After 1, 2, 4, ... evaluations until it has warned, but not while default lengthscales are settling."""
        cache = self.cache
        if is_quiet() or self.cache.held:
            return
        if cache.next_review is None:
            kernels = [each for each in self.model.modules() if isinstance(each, gpytorch.kernels.Kernel)]
            raws = [each.raw_lengthscale for each in kernels if each.has_lengthscale]
            settling = torch.is_grad_enabled() and any(raw.requires_grad and not raw.any() for raw in raws)
            cache.next_review = _SETTLING if settling else 1
        cache.evaluations += 1
        if cache.evaluations >= cache.next_review:
            cache.next_review = math.inf if self.review(**kwargs) else 2 * cache.evaluations

    def review(self, **kwargs: Any) -> bool:
        division = self.cache.division
        return division is not None and review(crossings_in(self._fixed_at(None, kwargs), division))

    def watched_data(self) -> list[Any]:
        """A few rows, and the count of changes in place. To read all the rows would take too long."""
        data = self.data
        tensors = *data.inputs, data.targets
        versions = map(version_of, tensors)
        rows = [each[few_rows(data).to(each.device)] for each in tensors]
        return [self.cache.size, *data.kinds, *map(id, tensors), *versions, *rows]

    @torch.inference_mode(False)
    @torch.no_grad()
    def _regions(self, kwargs: dict[str, Any]) -> Regions:
        """At the present parameters, whatever those of the last search were."""
        model, ranks = self.model, self.ranks
        with self.cache.lock, ranks.together():
            known = self.cache.predictor
            current = isinstance(known, Regions) and not self.is_outdated(known.snapshot, kwargs)
            if all(ranks.gather("checking the posterior", lambda: current)):
                assert isinstance(known, Regions)
                return known
            self.cache.predictor = known = None
            self._fixed_at(None, kwargs)  # Any promotion to float64 must reach the model itself.
            require_agreement("building the posterior", model, self.data, kwargs)
            fixed, division = self._fixed_at(freeze(model), kwargs), self.cache.division
            served = all(ranks.gather("checking blocks", lambda: division is not None and division.serves(fixed)))
            division = division if served and division is not None else self._divide(fixed)
            review(crossings := crossings_in(fixed, division))
            self._choose(division, kwargs, not self.cache.keeps_choices)
            fixed.engine.model._choices, pinned = model._choices, self._pinned(kwargs)
            self.cache.predictor = Regions(fixed, division, self.snapshot(kwargs), pinned, crossings)
            return self.cache.predictor

    def start_from(self, other: Predicting, tolerance: float = 0.0) -> None:
        """Blocks keep no posteriors to start from."""
        self.cache.keeps_choices = True

    def _posteriors(self) -> Regions:
        return self._regions({})

    def predict(
        self, inputs: tuple[Tensor, ...], kwargs: dict[str, Any], split: bool = False, mean: UncertainMean | None = None
    ) -> list[MultivariateNormal]:
        with self.ranks.together():
            return super().predict(inputs, kwargs, split, mean)

    def tracked_sources(self, kwargs: dict[str, Any], split: bool) -> None:
        return None

    def sources(self, kwargs: dict[str, Any], split: bool, mean: UncertainMean | None) -> Sources:
        return partial(sources_in, self._regions(kwargs), self.model.prediction_options.progress, split, mean)

    def by_row(self, step: str, work: Callable[[Engine, int], Tensor]) -> Tensor:
        with self.ranks.together():
            return rows_in(self._regions({}), self.model.prediction_options.progress, step, work)

    def regions(self, inputs: tuple[Tensor, ...]) -> Iterator[tuple[Tensor, Engine]]:
        return engines_in(self._regions({}), inputs)


def _distortion(then: FixedModel, now: FixedModel) -> float:
    if then.metric_sample.keys() != now.metric_sample.keys():
        return math.inf
    return max(distortion(sketch(old), sketch(now.metric_sample[key])) for key, old in then.metric_sample.items())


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
