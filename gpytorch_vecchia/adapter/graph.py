"""Reading autograd's graph without running it."""

from torch import Tensor

_SCRATCH = "_is_scratch_leaf"


def scratch_leaf(values: Tensor) -> Tensor:
    """A leaf made only to take derivatives at. It stays in their graph, but is nothing that a gradient is owed to."""
    leaf = values.detach().requires_grad_()
    setattr(leaf, _SCRATCH, True)
    return leaf


def leaves_of(output: Tensor) -> set[Tensor]:
    """The tensors that `output`'s gradient would reach. A compiled network's graph allows no second backward pass."""
    found, seen, pending = {output} if output.is_leaf else set(), set(), [output.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            found.update([node.variable] if hasattr(node, "variable") else [])
            pending += [earlier for earlier, _ in node.next_functions]
    return {leaf for leaf in found if not hasattr(leaf, _SCRATCH)}
