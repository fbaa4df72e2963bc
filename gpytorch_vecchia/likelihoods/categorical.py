"""Classes with a softmax link."""

from typing import Any

from torch import Tensor
from torch.distributions import Categorical

from .._entry import entry_points
from .._errors import require_count
from ._base import OwnLikelihood
from .families.softmax import Softmax


@entry_points
class CategoricalLogitLikelihood(OwnLikelihood):
    """y is class k, counted from 0, with probability softmax(f)[k]. The model has an output for each class.

    Called on a prediction, it gives a :class:`ResponseDistribution` whose `probs` has a row for each point.
    """

    family_type = Softmax

    def __init__(self, num_classes: int) -> None:
        super().__init__()
        require_count(num_classes, "num_classes", least=2)
        self.num_classes = int(num_classes)

    @property
    def num_outputs(self) -> int:
        return self.num_classes

    def forward(self, function_samples: Tensor, *args: Any, **kwargs: Any) -> Categorical:
        if function_samples.shape[-1:] != (self.num_classes,):
            raise ValueError(
                f"The latent values have shape {tuple(function_samples.shape)}, but the last dimension must have one "
                f"for each of the {self.num_classes} classes."
            )
        return Categorical(logits=function_samples, validate_args=False)
