"""A preconditioner of your own: VADU with a damped update, P = Bᵀ(D⁻¹ + share × W)B."""

from examples import common
from gpytorch_vecchia import CholeskySolver, IterativeSolver
from gpytorch_vecchia.preconditioners import Preconditioner


class Damped:
    """The matrix P. It could be any object with these four methods."""

    def __init__(self, precision, scale):
        self.b, self.scale = precision, scale[:, None]

    def solve(self, x):
        return self.b.triangular_solve(self.b.triangular_solve(x, transposed=True) / self.scale)

    def matmul(self, x):
        return self.b.triangular_matmul(self.scale * self.b.triangular_matmul(x), transposed=True)

    def root_matmul(self, x):
        return self.b.triangular_matmul(self.scale.sqrt() * x, transposed=True)

    def logdet(self):
        return self.scale.log().sum()


class DampedPreconditioner(Preconditioner):
    differentiable = True  # `matmul` and `logdet` both carry gradients, so P also serves as a control variate.

    def __init__(self, share):
        self.share = share

    def build(self, precision, weights):
        return Damped(precision, precision.scale + self.share * weights)


def main():
    data, results = common.simulate(2000), []
    for solver in (CholeskySolver(), IterativeSolver(DampedPreconditioner(0.5))):
        model = common.binary_model(data, solver=solver)
        results.append((common.cold_loss(model, gradient=True), model.diagnostics))
        print(*results[-1])
    return results


if __name__ == "__main__":
    main()
