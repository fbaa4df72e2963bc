"""p(y | f) where each row has several latent values."""

from .base import JointConditional, ShapeError
from .selection import declared_outputs, joint_conditional, needs_several_outputs

__all__ = ["JointConditional", "ShapeError", "declared_outputs", "joint_conditional", "needs_several_outputs"]
