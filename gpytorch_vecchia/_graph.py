"""Reading autograd's graph without running it."""

from torch import Tensor


def leaves_of(output: Tensor) -> set[Tensor]:
    """The tensors that `output`'s gradient would reach. A compiled network's graph allows no second backward pass."""
    found, seen, pending = {output} if output.is_leaf else set(), set(), [output.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            found.update([node.variable] if hasattr(node, "variable") else [])
            pending += [earlier for earlier, _ in node.next_functions]
    return found
