"""What a back end provides. All values are float64, all indices int32, and nothing here is differentiable.

V stands for the sparse matrix with ``values[i, s]`` in row i and column ``neighbors[i, s]``, and T for I − V.
Batches of vectors have shape (n, k).
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from .pattern import Pattern


class Elimination(NamedTuple):
    """An incomplete factorisation, with what its reverse sweep needs."""

    values: Tensor  # l, (n, m)
    excess: Tensor  # e, (n,): the pivots are d + e
    fill: Tensor  # E, (n, m)


class Triangle(Protocol):
    """T, prepared for solves."""

    def solve(self, x: Tensor, transposed: bool) -> Tensor:
        """T⁻¹x or T⁻ᵀx."""

    def gram_solve(self, scale: Tensor, x: Tensor) -> Tensor:
        """(Tᵀ diag(scale) T)⁻¹x."""


class Profile(NamedTuple):
    """A correlation at distance r: exp(−r²) if `squared`, and else (1 + `linear` r + `quadratic` r²) exp(−r).

    A `table` (rows, 8) replaces both. Its row i serves those r² whose leading 16 bits are `first` + i, with the
    coefficients of a polynomial in the offset from their middle. The two end rows are constants, and serve all beyond.

    With a profile `in_time`, which has no table, r leaves out the last axis. That profile of it is a second factor.
    """

    squared: bool
    linear: float = 0.0
    quadratic: float = 0.0
    first: int = 0
    table: Tensor | None = None
    in_time: "Profile | None" = None


class Radial(Protocol):
    """Regression under a `Profile` of the distance between `points`, whose columns are multiplied by `scales`."""

    def serves(self, profile: Profile, needs_points: bool) -> bool:
        """Whether it knows this profile, and gives a gradient in the points if that is needed."""

    def solve(
        self, pattern: Pattern, profile: Profile, points: Tensor, scales: Tensor, jitter: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What `Backend.solve_neighbors` gives by default."""

    def backward(
        self,
        pattern: Pattern,
        profile: Profile,
        points: Tensor,
        scales: Tensor,
        jitter: Tensor,
        a: Tensor,
        a_grad: Tensor,
        residual_grad: Tensor,
        needs_points: bool,
    ) -> tuple[Tensor, Tensor | None]:
        """Carry cotangents of a = K⁻¹r and of −rᵀK⁻¹r back to log `scales`, and if need be to the points."""


class Backend(Protocol):
    @property
    def radial(self) -> Radial:
        """Kernels that it does not serve go through the table of pairs."""

    IS_REMOTE: bool
    """Whether its tensors are on a device, whatever they say, so that reading one makes the host wait."""

    PAIRS_PER_CHUNK: int
    """How many pairs of points to hand a kernel at once."""

    def gather(self, neighbors: Tensor, values: Tensor, x: Tensor) -> Tensor:
        """Vx."""

    def scatter(
        self, neighbors: Tensor, values: Tensor, x: Tensor, size: int, pattern: Pattern | None = None
    ) -> Tensor:
        """Vᵀx, with `size` rows. The `pattern` of the `neighbors` knows which rows share no column."""

    def add_gathered(
        self, out: Tensor, places: Tensor | None, neighbors: Tensor, values: Tensor, x: Tensor, sign: int
    ) -> None:
        """Add `sign` times each row of Vx to its place in the contiguous `out`, or by default to the same row."""

    def edge_products(self, neighbors: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """The entries of left rightᵀ on V's pattern."""

    def gram(self, pattern: Pattern, values: Tensor, scale: Tensor, shift: Tensor, x: Tensor) -> Tensor:
        """(Tᵀ diag(scale) T + diag(shift)) x."""

    def gram_derivative(
        self, pattern: Pattern, values: Tensor, scale: Tensor, left: Tensor, right: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient of ``(left * gram(right)).sum()`` in values, scale and shift."""

    def column_dots(self, left: Tensor, right: Tensor) -> Tensor:
        """``(left * right).sum(0)``."""

    def advance(self, now: Tensor, solution: Tensor, residual: Tensor, direction: Tensor, image: Tensor) -> None:
        """In conjugate gradients, move along `direction`, whose product with the matrix is `image`. All is in place.

        An iteration's numbers are a (7, k) table. `now` comes with each column's rᵀP⁻¹r; its state, which is 1 while it
        moves, 0 once it has converged and −1 if it met a curvature that is not positive; its error over its target;
        and the iterations that it has taken. The other rows are zero, and get its curvature, its step α, and its β.
        """

    def turn(
        self,
        now: Tensor,
        then: Tensor,
        targets: Tensor,
        residual: Tensor,
        correction: Tensor,
        direction: Tensor,
        is_euclidean: bool,
    ) -> None:
        """Find the next direction from P⁻¹r, the `correction`, and begin the next table, which is zero.

        The error is rᵀP⁻¹r, or rᵀr if it `is_euclidean`.
        """

    def triangle(self, pattern: Pattern, values: Tensor) -> Triangle:
        """Prepare T for solves."""

    def solve_neighbors(
        self, pattern: Pattern, covariances: Tensor, variances: Tensor, jitter: Tensor, rhs: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each row, with K its neighbours' covariance: K⁻¹r, rᵀK⁻¹r, and Σ Kⱼⱼ / pivotⱼ.

        `covariances` has one entry for each slot of ``pattern.pairs``, and `variances` one for each point. The
        diagonal of K is multiplied by 1 + the row's `jitter`. r is the row of `rhs`, or by default the covariance of
        the row's point with its neighbours. The third result is not finite if K does not factor.
        """

    def add_to_pairs(self, pattern: Pattern, left: Tensor, right: Tensor, edges: Tensor) -> Tensor:
        """Sum into the slots of ``pattern.pairs``: leftⱼ rightₖ + leftₖ rightⱼ of each row, and its `edges`."""

    def zirc(
        self,
        pattern: Pattern,
        a: Tensor,
        d: Tensor,
        weights: Tensor,
        relaxation: float,
        guarded: bool,
        couplings: Tensor | None = None,
    ) -> Elimination | None:
        """Factor W + Bᵀ diag(d) B as LᵀSL with L on B's pattern, or return None if a pivot falls below its W.

        B has off-diagonals −a and L has −l. Only the Schur complement's departure from the prior is kept: a diagonal
        e that starts at W, and E on the pattern that starts at 0. For each row, from last to first::

            S = d + e,    l = (a d − E) / S,    g = a e + E
            (e, E)[j, k] += l[j] g[k] + E[j] a[k]        for neighbours j, k of the row

        The update equals d aaᵀ − S llᵀ, without that form's cancellation when d is huge. Where (j, k) is off
        the pattern, the update is dropped, and `relaxation` times it is added to both eⱼ and eₖ, unless one is among
        the pattern's `unrelaxed` rows. The guard first imposes on each row what exact elimination would satisfy:
        eᵢ ≥ Wᵢ, and Eᵢⱼ² ≤ (eᵢ − Wᵢ)(eⱼ − Wⱼ)₊.

        With `couplings`, the data's matrix has those entries on the pattern, so E starts at them. Other rows can then
        explain away a row's own weight, so zero stands for W in the guard and in the test of the pivots.
        """

    def zirc_backward(
        self,
        pattern: Pattern,
        a: Tensor,
        d: Tensor,
        relaxation: float,
        result: Elimination,
        values_grad: Tensor,
        pivots_grad: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Carry cotangents of l and S back to a, d, W and the couplings, through an unguarded factorisation.

        With G the symmetric matrix of the cotangents of a row's updates (its diagonal doubled), only Ga and Gl
        enter. The second is taken through G(a − l) = G g / S, which stays accurate where l is nearly a.
        """

    def inverse_quadratics(
        self, pattern: Pattern, values: Tensor, variances: Tensor, columns: Tensor, entries: Tensor, with_solves: bool
    ) -> tuple[Tensor, Tensor | None]:
        """rᵀCr for each sparse row r with `entries` in `columns`, where C = T⁻¹ diag(variances) T⁻ᵀ.

        If `with_solves`, also Cr in those columns.
        """
