"""A mini-batch as a data set of its own."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood

from ..._errors import renumbered
from ..._inputs import as_inputs_like, as_places, points_shape
from ...numerics.inference import Evidence
from ..engine import Engine, Measure, Model, Total
from ..engine.data import sampled_rows
from ..engine.evaluation import AddedLoss, inputs_of
from .fixed import copy_at
from .ranks import Ranks
from .stored_rows import refuse_stored_rows

_ROWS = "_vecchia_rows"  # The attribute in which a mini-batch's prior carries its places in the training data
_KEYWORDS = "_vecchia_keywords"


def batch_prior(model: Model, values: tuple[Any, ...], rows: Any, kwargs: dict[str, Any]) -> MultivariateNormal:
    """What a call of the model with `train_rows` gives."""
    engine = Engine(model)
    inputs = as_inputs_like(values, engine.input_kinds)
    places = as_places(rows, points_shape(inputs[0], engine.input_kinds[0]), engine.data.size)
    prior = engine.prior(*inputs, **kwargs)
    setattr(prior, _ROWS, places)
    setattr(prior, _KEYWORDS, kwargs)
    if places.numel() < engine.data.size:
        refuse_stored_rows(model, engine.data, kwargs)
    return prior


def is_batch(prior: MultivariateNormal) -> bool:
    return _ROWS in vars(prior)


class BatchEngine(Engine):
    """The batch bears its share of the added loss terms, so that the batches of an epoch add up to them once."""

    def __init__(self, model: Model, prior: MultivariateNormal) -> None:
        super().__init__(model, Engine(model).data.part(vars(prior)[_ROWS], inputs=inputs_of(prior)))
        self._kwargs, self.may_be_small = vars(prior)[_KEYWORDS], True

    def reconsider(self, evidence: Evidence | None = None, **kwargs: Any) -> bool:
        """Only the kind of inference is chosen, since a batch is sparser than the rows that predictions rest on.

        Ranks have different batches and must choose alike, so they all judge one sample of a batch's size instead.
        """
        if not (choices := self.model._choices).doubts_laplace:
            return False
        engine: Engine = self
        if evidence is None or Ranks().size > 1:
            whole = Engine(self.model).data
            engine = Engine(copy_at(self.model, None), whole.part(sampled_rows(whole.size, self.data.size)))
            evidence = engine.quiet_evidence(self._kwargs)
        return self.adopt(choices.judged([engine.trial(evidence)], self.model.solver, choices.num_neighbors))

    def total(
        self,
        prior: MultivariateNormal,
        likelihood: Likelihood,
        targets: Any,
        added_loss: AddedLoss | None = None,
        measure: Measure | None = None,
    ) -> Total:
        share = self.data.size / self.data.whole_size
        with renumbered(self.rows):
            total = super().total(prior, likelihood, targets, None, measure)
        return total._replace(value=total.value + (share * added_loss() if added_loss else 0), share=share)
