"""Exact, differentiable optimization over polytopes, in pure JAX."""

from jaxshadow._geometry.curve import Curve as Curve
from jaxshadow._geometry.curve import projection_curve as projection_curve
from jaxshadow._geometry.flow import Flow as Flow
from jaxshadow._geometry.flow import shadow_flow as shadow_flow
from jaxshadow._geometry.projection import project as project
from jaxshadow._geometry.shadows import in_face_shadow as in_face_shadow
from jaxshadow._geometry.shadows import shadow as shadow
from jaxshadow._layer import projection_layer as projection_layer
from jaxshadow._numerics.status import Status as Status
from jaxshadow._sets.base import AbstractPolytope as AbstractPolytope
from jaxshadow._sets.box import Box as Box
from jaxshadow._sets.capped_simplex import CappedSimplex as CappedSimplex
from jaxshadow._sets.convex_hull import ConvexHull as ConvexHull
from jaxshadow._sets.flow_polytope import FlowPolytope as FlowPolytope
from jaxshadow._sets.l1_ball import L1Ball as L1Ball
from jaxshadow._sets.monotone import Monotone as Monotone
from jaxshadow._sets.permutahedron import Permutahedron as Permutahedron
from jaxshadow._sets.polytope import Polytope as Polytope
from jaxshadow._sets.product import Product as Product
from jaxshadow._sets.simplex import Simplex as Simplex
from jaxshadow._sets.stack import Stack as Stack
from jaxshadow._sets.transport import Birkhoff as Birkhoff
from jaxshadow._sets.transport import Transport as Transport
from jaxshadow._solve.objectives import LeastSquares as LeastSquares
from jaxshadow._solve.objectives import Quadratic as Quadratic
from jaxshadow._solve.result import Result as Result
from jaxshadow._solve.solve import solve as solve
from jaxshadow._solve.solvers.away_frank_wolfe import AwayFrankWolfe as AwayFrankWolfe
from jaxshadow._solve.solvers.dicg import DICG as DICG
from jaxshadow._solve.solvers.frank_wolfe import FrankWolfe as FrankWolfe
from jaxshadow._solve.solvers.pairwise_frank_wolfe import PairwiseFrankWolfe as PairwiseFrankWolfe
from jaxshadow._solve.solvers.projected_gradient import ProjectedGradient as ProjectedGradient
from jaxshadow._solve.solvers.shadow_cg import ShadowCG as ShadowCG
from jaxshadow._solve.solvers.shadow_cg2 import ShadowCG2 as ShadowCG2
from jaxshadow._solve.solvers.shadow_walk import ShadowWalk as ShadowWalk


def __getattr__(name: str) -> object:
    """Import an adapter on first use, so that `import jaxshadow` loads nothing but JAX."""
    if name in ("linen", "nnx", "optax", "plot"):
        import importlib

        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
