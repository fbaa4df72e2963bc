"""What a Matérn kernel of any smoothness costs beside GPyTorch's with ν = 3/2."""

import gpytorch
import torch

from examples import common
from gpytorch_vecchia.kernels import GeneralMaternKernel
from gpytorch_vecchia.numerics.latent import Covariance
from gpytorch_vecchia.numerics.neighbors import NeighborGraph


def on_pairs(kernel, x, pairs, gradient):
    with torch.set_grad_enabled(gradient):
        values = Covariance.whole(kernel(x)).pairs(x, pairs.first, pairs.second)
        if gradient:
            values.sum().backward()


def compared(functions, repeats):
    """Each one's least time. They take turns, so that a change in the machine's load hits all alike."""
    return torch.tensor([[common.timed(each)[0] for each in functions] for _ in range(repeats)]).amin(0).tolist()


def main(argv=None):
    args = common.parser_for(__doc__).parse_args(argv)
    data, repeats = common.simulate(600 if args.quick else 100_000), 2 if args.quick else 3
    # With ν = 3/2 the two models are the same, so that their solvers do the same work.
    bases = gpytorch.kernels.MaternKernel(1.5), GeneralMaternKernel(1.5), GeneralMaternKernel(1.0)
    kernels = [common.scaled(base, common.RANGE) for base in bases]
    models = [common.binary_model(data, kernel) for kernel in kernels]
    graph = NeighborGraph.search(data.x, data.x, models[0].num_neighbors, "tiled", 0)
    x, pairs = data.x[graph.rows], graph.pattern.pairs
    tasks = {
        f"the kernel on {len(pairs.first):,} pairs": [lambda k=k: on_pairs(k, x, pairs, False) for k in bases],
        "the same with its gradient": [lambda k=k: on_pairs(k, x, pairs, True) for k in bases],
        "a model's value and gradient": [lambda m=m: common.cold_loss(m, gradient=True) for m in models],
    }
    table = common.Table(f"n = {len(x):,}", "stock 3/2 (s)", "general 3/2 over stock", "general 1 over stock")
    for name, functions in tasks.items():
        stock, *others = compared(functions, repeats)
        table.row(name, stock, *(f"{each / stock:.2f}×" for each in others))


if __name__ == "__main__":
    main()
