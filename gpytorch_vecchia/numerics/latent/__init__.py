"""The latent structure: a kernel read into components, the Vecchia factors B and D of each, Z, and U."""
# ruff: noqa: F401

from .conditionals import predictive_conditionals, prior_conditionals
from .covariance import Covariance
from .definite import DefiniteMatrix
from .dense import Integrated, Pinned
from .design import Design, Layout
from .factor import SparseFactor
from .field import Field
from .geometry import Geometry, Metric
from .loadings import Loadings
from .plan import Plan
from .sparse import SparseRows, unit_columns
from .structure import Component, Signature, Structure, loadings_of
from .weights import Cells, Weights, weight_roots
from .whole import Curvature, Precision
