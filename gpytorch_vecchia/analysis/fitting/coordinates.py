"""Coordinates for the trainable parameters in which the objective is well scaled whatever the data's units."""

import torch
from gpytorch.constraints import Interval
from torch import Tensor, nn
from torch.distributions import Transform, biject_to
from torch.distributions import constraints as kinds

from ...adapter.vectors import assign, flatten
from ...model.coefficients import LinearMean


class _Transform:
    """A constrained parameter as the logarithm of its distance from its bound, or its logit between two.

    Any other is measured in multiples of `unit`.
    """

    def __init__(self, parameter: nn.Parameter, constraint: Interval | None, unit: Tensor | None) -> None:
        self._unit = 1 if unit is None else unit.double()
        self.parameter, self.constraint = parameter, constraint
        self._bijection: Transform | None = None
        if constraint is None:
            return
        low, high = constraint.lower_bound.to(parameter).double(), constraint.upper_bound.to(parameter).double()
        has_low, has_high = bool(low.isfinite().all()), bool(high.isfinite().all())
        if has_low and has_high:
            self._bijection = None if constraint.enforced else biject_to(kinds.interval(low, high))
        elif has_low:
            self._bijection = biject_to(kinds.greater_than(low) if bool(low.any()) else kinds.positive)
        elif has_high:
            self._bijection = biject_to(kinds.less_than(high))

    @property
    def is_logarithm(self) -> bool:
        return self._bijection is not None

    def read(self) -> Tensor:
        raw = self.parameter.detach().double()
        if self._bijection is None or self.constraint is None:
            return raw / self._unit
        return self._bijection.inv(self.constraint.transform(raw)).nan_to_num(-40, neginf=-40)

    def raw(self, coordinates: Tensor) -> Tensor:
        if self._bijection is None or self.constraint is None:
            return coordinates * self._unit
        return self.constraint.inverse_transform(self._bijection(coordinates))


class Coordinates:
    """A vector: first the `free` coordinates of general parameters, then those of the linear mean, if there is one."""

    def __init__(
        self,
        constraints: dict[nn.Parameter, Interval | None],
        linear: LinearMean | None,
        units: dict[nn.Parameter, Tensor],
    ) -> None:
        own = set(linear.parameters if linear else ())
        self._transforms = [
            _Transform(p, constraint, units.get(p)) for p, constraint in constraints.items() if p not in own
        ]
        self.linear = linear
        self.parameters = [transform.parameter for transform in self._transforms] + (
            linear.parameters if linear else []
        )
        self.free = sum(transform.parameter.numel() for transform in self._transforms)
        if linear is not None:
            self._origin = linear.values
        self.start, self._initial = self.read(), flatten(self.parameters)
        self._last = self.start, self._initial

    def read(self) -> Tensor:
        """The parameters' present position."""
        parts = [transform.read() for transform in self._transforms]
        if self.linear is not None:
            parts.append(self.linear.coordinates_of(self.linear.values - self._origin))
        return flatten(parts)

    @property
    def bounded(self) -> Tensor:
        """A mask of the coordinates that are the logarithm of a distance from a bound."""
        parts = [
            torch.full_like(each.parameter, each.is_logarithm, dtype=torch.bool).flatten() for each in self._transforms
        ]
        return torch.cat([*parts, self.start.new_zeros(len(self.start) - self.free, dtype=torch.bool)])

    def assign(self, point: Tensor) -> None:
        """Move the parameters to `point`. At `start`, they get back their values to the last bit."""
        if point is not self._last[0]:
            self._last = point, self._initial if point is self.start else self.raw(point)
        assign(self.parameters, self._last[1])

    def raw(self, point: Tensor) -> Tensor:
        """The flattened values of `parameters`, differentiable in `point`."""
        sizes = [transform.parameter.numel() for transform in self._transforms]
        pieces = zip(self._transforms, point[: self.free].split(sizes), strict=True)
        parts = [transform.raw(piece.view(transform.parameter.shape)).flatten() for transform, piece in pieces]
        if self.linear is not None:
            parts.append(self._origin + self.linear.basis @ point[self.free :])
        return torch.cat(parts)

    def natural(self, point: Tensor) -> Tensor:
        """The flattened values of `parameters` at `point`, after their constraints' transforms."""
        parts = list(self.raw(point).split([parameter.numel() for parameter in self.parameters]))
        for i, transform in enumerate(self._transforms):
            if transform.constraint is not None:
                parts[i] = transform.constraint.transform(parts[i].view(transform.parameter.shape)).flatten()
        return torch.cat(parts)

    def gradient(self, value: Tensor, point: Tensor, retain_graph: bool = False) -> Tensor:
        """The gradient of `value`, computed from the parameters at `point`, in these coordinates."""
        if not value.requires_grad:
            return torch.zeros_like(point)
        slopes = torch.autograd.grad(value, self.parameters, retain_graph=retain_graph, materialize_grads=True)
        point = point.detach().requires_grad_()
        return torch.autograd.grad(self.raw(point), point, flatten(slopes))[0]
