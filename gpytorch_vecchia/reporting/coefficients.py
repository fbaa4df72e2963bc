"""The uncertainty of the mean's linear coefficients, and how the latent values make up for a change in them."""

from functools import cached_property

import torch
from torch import Tensor

from .._warnings import warn_numerical
from ..engine import Engine, detached, working_copy
from ..fitting.linear_mean import information, weighted
from ..fitting.problem import Problem
from ..fitting.vectors import assign
from ..model import VecchiaGP
from ..objective import objective_of
from ..prediction import Posterior, Randomness

_NO_MOVE = 1e-3  # Of the mean, for a step that moves each of its terms by about one


class Coefficients:
    """For p standard normal numbers z, the mean moves by ``design(x) @ z`` and a latent vector by ``response @ z``.

    That is their joint normal posterior about the present values, with a flat prior unless the model has another.
    """

    def __init__(self, problem: Problem, random: Randomness) -> None:
        assert problem.linear is not None
        self._engine, self._linear, self._values = problem.engine, problem.linear, problem.linear.values
        self._problem, self._random = problem, random
        self._numbers = self._values.new_empty(self._linear.basis.shape[1], 0)
        self._information: Tensor | None = None

    @classmethod
    def find(cls, model: VecchiaGP, random: Randomness) -> "Coefficients | None":
        """None unless the mean has trainable parameters and is linear in them."""
        with torch.inference_mode(False), torch.enable_grad():
            problem = Problem(objective_of(working_copy(model, detached)))
        return None if problem.linear is None or not problem.linear.basis.shape[1] else cls(problem, random)

    def numbers(self, samples: slice) -> Tensor:
        """The standard normal numbers z for these samples. All blocks of rows get the same."""
        if (missing := samples.stop - self._numbers.shape[1]) > 0:
            self._numbers = torch.cat([self._numbers, self._random.normal(len(self._numbers), missing)], 1)
        return self._numbers[:, samples]

    def response(self, engine: Engine, posterior: Posterior) -> Tensor:
        """(N, p): how the latent vector of an engine's rows moves with z."""
        weights, rows = posterior.sites.weights, self._linear.by_row(engine)
        smooth = posterior.rough_solve(posterior.design.t_matmul(weighted(weights, rows)), engine.model.solver.accuracy)
        if len(rows) == self._problem.rows:  # That saves an evaluation.
            self._information = information(rows, smooth, weights, posterior.design, posterior.precision)
        return -smooth @ self._root

    @cached_property
    def _root(self) -> Tensor:
        if self._information is None:
            measured = self._problem.total(informative=True).measured
            assert measured is not None
            self._information = measured()
        eigenvalues, vectors = torch.linalg.eigh(self._information + self._linear.prior_information)
        return vectors * eigenvalues.clamp_min(1e-12 * eigenvalues[-1] + 1e-100).rsqrt()

    def _moves(self, inputs: tuple[Tensor, ...], steps: Tensor) -> Tensor:
        """(q, c, k): how the prior mean at `inputs` moves with each column of `steps`."""

        def mean_at(values: Tensor) -> Tensor:
            assign(self._linear.parameters, values)
            return self._engine.prior(*inputs).mean.to(torch.float64, copy=True).reshape(len(inputs[0]), -1)

        centre = mean_at(self._values)
        return torch.stack([mean_at(self._values + step) - centre for step in steps.T], -1)

    def _warn_of_unseen(self, inputs: tuple[Tensor, ...]) -> None:
        """A change that moves the training rows too is one that the likelihood ignores, as a softmax does a shift."""
        if not (unseen := self._linear.unseen).shape[1]:
            return
        training = self._moves(self._problem.pilot.data.inputs, unseen).flatten(0, 1)
        squares, axes = torch.linalg.eigh(training.T @ training / len(training))
        moves = self._moves(inputs, unseen) @ axes[:, squares < _NO_MOVE**2]
        if bool((moves.abs() > _NO_MOVE).any()):
            warn_numerical(
                "Some points depend on a coefficient of the mean, or a combination of them, that no training row does, "
                "such as a new year's or a baseline year's without data. It is held at an arbitrary value, so their "
                "totals mean little. Give it a prior, or use a GroupKernel."
            )

    def design(self, inputs: tuple[Tensor, ...]) -> Tensor:
        """(q, c, p): how the prior mean at `inputs` moves with z."""
        self._warn_of_unseen(inputs)
        return self._moves(inputs, self._linear.basis) @ self._root
