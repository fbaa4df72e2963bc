"""The heaviest rows of the precision's factor."""

from torch import Tensor

from ..latent import SparseFactor, unit_columns
from .low_rank import DiagonalPlusLowRank, RankedPreconditioner, positive_weights


class RowSubsetPreconditioner(RankedPreconditioner):
    """P = W + BₖᵀDₖ⁻¹Bₖ, from the `rank` rows of B that add most to Q's trace. For comparison only."""

    name = "row_subset"

    def build(self, precision: SparseFactor, weights: Tensor) -> DiagonalPlusLowRank:
        traces = precision.scale * (1 + precision.values.square().sum(1))
        rows = traces.topk(min(self.rank, len(traces))).indices
        units = unit_columns(len(weights), rows)
        return DiagonalPlusLowRank(positive_weights(precision, weights), precision.root_matmul(units))
