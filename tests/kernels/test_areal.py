"""BYM2 against a dense pseudo-inverse."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from gpytorch_vecchia import fit
from gpytorch_vecchia.kernels import ArealKernel
from tests.models import K, Model, assert_matches_dense, evaluate, objective, stock, with_values
from tests.reference import DenseLaplace


def lattice(side):
    path = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return scipy.sparse.kronsum(path, path)


def intrinsic(adjacency):
    inverse = np.linalg.pinv(np.diag(adjacency.sum(1)) - adjacency.toarray(), hermitian=True, rcond=1e-10)
    return torch.from_numpy(inverse / np.exp(np.log(inverse.diagonal()).mean()))


def model_of(adjacency, areas, **options):
    x, kernel = areas.double()[:, None], K.ScaleKernel(with_values(ArealKernel(adjacency), mixing=0.7))
    return Model(x, (x[:, 0] / 40).sin() + 0.3 * torch.randn(len(x)), stock.GaussianLikelihood(), kernel, **options)


def test_each_part_is_scaled_by_itself_and_an_island_is_independent():
    whole = scipy.sparse.block_diag([lattice(4), [[0]], lattice(2)], "csr")
    expected = 0.7 * torch.block_diag(intrinsic(lattice(4)), torch.ones(1, 1), intrinsic(lattice(2)))
    x, expected = torch.arange(21).double(), expected + 0.3 * torch.eye(21).double()
    for adjacency in (whole, {area: row.nonzero()[0].tolist() for area, row in enumerate(whole.toarray())}):
        kernel = pickle.loads(pickle.dumps(with_values(ArealKernel(adjacency), mixing=0.7)))
        assert_close(kernel(x).to_dense(), expected)
        assert_close(kernel(x, diag=True), expected.diagonal())
    model = model_of(whole, torch.arange(40) % 19).double()
    assert_matches_dense(model, torch.tensor([[3.0], [16.0], [20.0]]).double())


@pytest.mark.slow
def test_twenty_neighbours_come_near_the_exact_model():
    model, x = model_of(lattice(20), torch.randperm(400)[:350]).double(), torch.arange(400).double()[:, None]
    model.mean_module.constant = model.train_targets.mean()
    model.covar_module.outputscale, model.likelihood.noise = 0.3, 0.1
    dense, value = DenseLaplace(model, x), evaluate(model)
    assert abs(350 * (value - dense.value)) < 1
    assert ((model.eval()(x).mean - dense.mean) / dense.covariance.diagonal().sqrt()).std() < 0.05


@pytest.mark.slow
def test_five_thousand_areas_keep_far_fewer_entries_than_their_square():
    row, column = np.divmod(np.arange(71**2), 71)
    truth = torch.from_numpy(np.sin(row / 7) + np.cos(column / 9))
    x, kernel = torch.arange(71**2).double(), K.ScaleKernel(ArealKernel(lattice(71)))
    likelihood = stock.FixedNoiseGaussianLikelihood(torch.ones_like(x))
    model = Model(x, truth + torch.randn(len(x)), likelihood, kernel).double()
    fit(objective(model), progress=False)
    assert (model.eval()(x).mean - truth).std() < 0.3
    assert len(kernel.base_kernel.structured.graph._known[0]) < len(x) ** 2 / 20


@pytest.mark.parametrize(
    ("adjacency", "message"),
    [
        ({0: [1], 1: []}, "0 borders on 1"),
        ({"a": []}, "whole numbers"),
        (np.ones((2, 3)), "square"),
        ({0: []}, "area 1"),
    ],
)
def test_bad_maps_and_areas_are_named(adjacency, message):
    with pytest.raises(ValueError, match=message):
        ArealKernel(adjacency)(torch.arange(2.0)).to_dense()
