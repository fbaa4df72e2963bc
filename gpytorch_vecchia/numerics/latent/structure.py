"""A kernel's terms gathered into independent components, each a scalar process on one neighbour graph."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import PeriodicKernel
from torch import Tensor

from ...adapter.copies import original
from ...adapter.metric import inner_kernels
from ...adapter.terms import Leaf, Reading, Term, behaves_as
from ...kernels import GroupKernel
from ...kernels.group import FlatKernel
from .covariance import Covariance
from .loadings import Loadings

# The columns that a term reads, each with its role: "plain", "circle" or "group". Terms share a graph only if these
# are equal. Otherwise the neighbours that suit one term say too little about the other.
Signature = tuple[tuple[str, int], ...]


class Component(NamedTuple):
    """One part of the latent vector: a process with covariance `scale` × `covariance`."""

    covariance: Covariance
    scale: Tensor | None
    signature: Signature
    terms: list[Term]  # They agree in their slopes and mixing.
    copy: int  # Which column of the terms' mixing matrix is its own

    @property
    def scale_or_one(self) -> Tensor | float:
        return 1.0 if self.scale is None else self.scale

    @property
    def is_flat(self) -> bool:
        return self.scale is not None and any(isinstance(leaf.kernel, FlatKernel) for leaf in self.covariance.leaves)

    @property
    def support(self) -> list[bool]:
        """The outputs that it can reach."""
        mixing = self.terms[0].mixing
        return [True] if mixing is None else [row[self.copy] for row in mixing.support]


def is_field(signature: Signature) -> bool:
    """Whether nearness means anything. If not, the locations are independent levels."""
    return any(role != "group" for role, _ in signature)


def is_group(leaf: Leaf) -> bool:
    return behaves_as(leaf.kernel, GroupKernel)


def _first_equal_columns(reading: Reading) -> list[int]:
    """For each column, the first that holds the same values and came with an earlier call of a kernel."""
    features = reading.features.detach()
    result = list(range(features.shape[1]))
    if len(reading.sources) > 1:
        samples = [tuple(column) for column in features[:: len(features) // 16 + 1].T.tolist()]
        earlier: dict[tuple[float, ...], list[int]] = {}
        for source in reading.sources:
            for j in source:
                equal = (i for i in earlier.get(samples[j], ()) if torch.equal(features[:, i], features[:, j]))
                result[j] = next(equal, j)
            for j in source:
                earlier.setdefault(samples[j], []).append(j)
    return result


def _as_field(term: Term) -> Term:
    if term.basis is None or not term.basis.leaf.kernel.has_lengthscale:
        return term
    return replace(term, leaves=(term.basis.leaf,), basis=None)


class Structure:
    """The components of a covariance. Terms with the same signature, slopes and mixing merge into one.

    Attributes:
        aliases: for each column of the features, the one that stands for it in signatures.
        dense_terms: those of low rank, which are no components. If all are, one component has no variance.

    Args:
        split: keep the kernel's summands apart.
        as_fields: whether random features count as the field that they stand for, as when their range is judged.
    """

    def __init__(self, reading: Reading, split: bool = False, as_fields: bool = False) -> None:
        self.features, self.outputs, self.terms = reading.features, reading.outputs, reading.terms
        self.reading, self.aliases = reading, _first_equal_columns(reading)
        listed = list(map(_as_field, reading.terms)) if as_fields else reading.terms
        self.dense_terms = [term for term in listed if not term.leaves]
        nothing = Term(scale=self.features.new_zeros(()), mixing=listed[0].mixing, summand=listed[0].summand)
        merged: dict[tuple[Any, ...], list[Term]] = {}
        for term in [term for term in listed if term.leaves] or [nothing]:
            slopes = term.slopes, tuple((blend.source, blend.columns) for blend in term.blends)
            key = self._signature(term), slopes, term.mixing and term.mixing.source, term.summand * split
            merged.setdefault(key, []).append(term)
        shared: dict[tuple[Any, ...], Covariance] = {}
        self.components: list[Component] = []
        for (signature, *_), terms in merged.items():
            first = terms[0]
            if len(terms) > 1 or not (first.scale is None or bool((first.scale > 0) & first.scale.isfinite())):
                covariance, scale = Covariance(self.features, terms), None
            else:  # With its scale set apart, one factorisation serves all that have the same leaves.
                leaves = tuple(
                    (original(leaf.kernel), leaf.member, leaf.columns, id(leaf.options)) for leaf in first.leaves
                )
                if leaves not in shared:
                    shared[leaves] = Covariance(self.features, [Term(first.leaves)])
                covariance, scale = shared[leaves], first.scale
            copies = range(1 if first.mixing is None else first.mixing.matrix.shape[1])
            self.components += [Component(covariance, scale, signature, terms, copy) for copy in copies]

    def _signature(self, term: Term) -> Signature:
        roles = {("group", column) for leaf in filter(is_group, term.leaves) for column in leaf.columns}
        for kernel, columns in inner_kernels([leaf for leaf in term.leaves if not is_group(leaf)]):
            roles |= {("circle" if isinstance(kernel, PeriodicKernel) else "plain", self.aliases[j]) for j in columns}
        return tuple(sorted(roles))

    @property
    def signatures(self) -> list[Signature]:
        return list(dict.fromkeys(component.signature for component in self.components))

    @property
    def is_one_field(self) -> bool:
        signature, *others = self.signatures
        slopes = any(term.slopes or term.blends or term.basis for term in self.terms)
        return not (others or slopes) and all(role != "group" for role, _ in signature)

    @property
    def mixes_summands(self) -> bool:
        return any(len({term.summand for term in component.terms}) > 1 for component in self.components)


def slope_of(term: Term, features: Tensor) -> Tensor | None:
    """The product of the term's covariates in each row, if it has any."""
    factors = [features[:, j] for j in term.slopes]
    factors += [features[:, list(blend.columns)] @ blend.weights for blend in term.blends]
    return reduce(torch.mul, factors) if factors else None


def loadings_of(components: Sequence[Component], features: Tensor, training: bool = False) -> Loadings:
    """How the components enter the rows with these `features`. A `training` row without variance gets a zero."""
    columns = []
    for component in components:
        slope = slope_of(component.terms[0], features)
        if training and component.covariance.silent is not None:
            slope = (~component.covariance.silent).double() * (1 if slope is None else slope)
        columns.append(slope)
    slopes = None
    if any(column is not None for column in columns):
        slopes = torch.stack([features.new_ones(len(features)) if each is None else each for each in columns], 1)
    mixings = [(component.terms[0].mixing, component.copy) for component in components]
    sources = [0 if mixing is None else mixing.source for mixing, _ in mixings]
    if sources == list(range(len(components[0].support))):
        return Loadings(slopes, None)
    parts = [features.new_ones(1) if mixing is None else mixing.matrix[:, copy] for mixing, copy in mixings]
    return Loadings(slopes, torch.stack(parts, 1))
