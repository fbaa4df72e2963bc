"""The user's choices for prediction."""

from dataclasses import dataclass

from ..._errors import require_count

_CHOICES = {
    "condition_on": ("observed", "all"),
    "variance": ("auto", "simulation", "lanczos", "lanczos_l1", "lanczos_l2"),
}


@dataclass(frozen=True, kw_only=True)
class PredictionOptions:
    """How a model predicts. Assign one to ``model.prediction_options``.

    Attributes:
        num_neighbors: how many points each test point conditions on. ``"auto"`` is twice the model's, or up to 400
            where those measurably say more. That is the default if the model's number is ``"auto"``, and otherwise the
            default is twice that number.
        condition_on: with ``"observed"``, training points only, so that a point's mean and variance ignore the other
            test points. With ``"all"``, earlier test points too, which can be more accurate in large gaps.
        variance: ``"auto"`` corrects the preconditioner's exact variances by simulation, or is exact with
            `CholeskySolver`. The rest are the paper's estimators: ``"simulation"``, ``"lanczos"``, ``"lanczos_l1"``
            and ``"lanczos_l2"``.
        num_samples: draws for ``"auto"`` (by default, enough for an error near 0.8%) or ``"simulation"`` (2,000).
        rank: steps of the Lanczos estimators.
        progress: whether to show a progress bar for more than 200,000 test points, or for blocks with 50,000
            training rows among them.
        smooth: whether predictions are continuous in the test inputs, as an optimiser needs, and do not jump where a
            point's neighbours change. It takes longer. By default, only BoTorch's models have it.
        mean_uncertainty: whether to add the uncertainty of the trainable coefficients of a constant or linear mean,
            which matters for a level with few rows. The estimators turn it on.
    """

    num_neighbors: int | str | None = None
    condition_on: str = "observed"
    variance: str = "auto"
    num_samples: int | None = None
    rank: int = 100
    progress: bool = True
    smooth: bool | None = None
    mean_uncertainty: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name} must be one of {choices}, not {getattr(self, name)!r}.")
        require_count(self.rank, "rank")
        for name, unset in (("num_neighbors", (None, "auto")), ("num_samples", (None,))):
            if getattr(self, name) not in unset:
                require_count(getattr(self, name), name)

    def least_neighbors(self, in_fit: int) -> int:
        """The number that was asked for, or else the one from which ``"auto"`` starts."""
        return 2 * in_fit if self.num_neighbors in (None, "auto") else int(self.num_neighbors or 0)
