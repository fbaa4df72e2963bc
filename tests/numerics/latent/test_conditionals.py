import pytest
import torch
from linear_operator.utils.errors import NotPSDError
from torch.testing import assert_close

from gpytorch_vecchia.numerics.latent import Covariance, covariance, prior_conditionals
from gpytorch_vecchia.numerics.neighbors import NeighborGraph
from gpytorch_vecchia.operators import VecchiaPrecisionLinearOperator
from tests.models import K, matern, rand, with_values


def conditionals(kernel, x, m=5):
    graph = NeighborGraph.search(x, x, m, "maxmin", 0)
    return graph, prior_conditionals(Covariance.whole(kernel(x)), graph.pattern, graph.rows)


@pytest.mark.parametrize("recomputed", [False, True])
def test_regressions_and_gradients_match_a_loop_over_rows(device, recomputed, monkeypatch):
    if recomputed:
        monkeypatch.setattr(covariance, "_PAIRS_KEPT_FOR_BACKWARD", 0)
    kernel, x = matern([0.2, 0.4], ard_num_dims=2).to(device), rand(40, 2).to(device).requires_grad_()
    graph, (a, variances, jitter) = conditionals(kernel, x)
    dense = kernel(x[graph.rows]).to_dense()
    expected_a, expected_variances = torch.zeros_like(a), torch.zeros_like(variances)
    for i, count in enumerate(graph.pattern.counts.tolist()):
        near = graph.pattern.neighbors[i, :count]
        expected_a[i, :count] = solved = torch.linalg.solve(dense[near][:, near], dense[near, i])
        expected_variances[i] = dense[i, i] - solved @ dense[near, i]
    assert jitter == 0
    assert_close((a, variances), (expected_a, expected_variances))
    mix, inputs = torch.randn_like(a), [x, *kernel.parameters()]
    losses = ((p * mix).sum() + q.log().sum() for p, q in ((a, variances), (expected_a, expected_variances)))
    assert_close(*(torch.autograd.grad(loss, inputs) for loss in losses), rtol=1e-6, atol=1e-6)


def test_jitter_is_tiny_for_one_close_pair_and_small_for_a_smooth_kernel(device):
    x = rand(500, 2).to(device)
    assert 0 < conditionals(matern().to(device), torch.cat([x, x[:1] + 1e-9]), 20)[1].jitter <= 1e-11
    _, result = conditionals(with_values(K.RBFKernel(), lengthscale=2).to(device), x, 20)
    assert result.jitter == 1e-7 and (result.variances > 0).all()


def test_an_invalid_kernel_is_refused():
    class Invalid(K.Kernel):
        def forward(self, x1, x2, **options):
            return 1 + self.covar_dist(x1, x2, **options)

    with pytest.raises(NotPSDError, match="valid covariance"):
        conditionals(Invalid(), rand(30, 2))


def test_an_evaluated_covariance_is_refused_with_the_fix():
    x = rand(10, 2)
    with pytest.raises(TypeError, match=r"\(k1 \* k2\)\(x\)"):
        Covariance.whole(matern()(x).mul(matern()(x)))
    with pytest.raises(NotImplementedError, match="one output"):
        VecchiaPrecisionLinearOperator.from_kernel(K.MultitaskKernel(K.RBFKernel(), 2), rand(5, 2))
