"""Any polyhedron, from its inequalities, equalities and bounds."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import finite_or_zero, inner, matmul, max_norm, norm, ratio_test
from jaxshadow._numerics.inputs import as_floats, require_ordered, result_dtype
from jaxshadow._numerics.record import static
from jaxshadow._numerics.status import Status, first_failure, succeeded
from jaxshadow._searches import interior_point
from jaxshadow._searches.dense import linear
from jaxshadow._searches.dense.active_set import project_from
from jaxshadow._searches.dense.face import Face, bare_face, smallest_face
from jaxshadow._searches.dense.guess import project_cold
from jaxshadow._searches.dense.kinks import adjoining_face
from jaxshadow._searches.dense.smooth import onto_hull
from jaxshadow._searches.dense.system import Constraints, Reduction, reduce, tangent_cone
from jaxshadow._sets import polytope_arguments as arguments
from jaxshadow._sets.base import AbstractPolytope, Landing, keeps_equalities
from jaxshadow._sets.box import Box


class Polytope(AbstractPolytope):
    """The points of shape `(n,)` with `A_ub @ x ≤ b_ub`, `A_eq @ x = b_eq` and `lower ≤ x ≤ upper`.

    The names are those of `scipy.optimize.linprog`, but there are no bounds by default. The set
    may be unbounded, empty or without interior, and its rows zero, repeated or badly scaled.

    Args:
        A_ub: a dense or sparse matrix of shape `(rows, n)`. It is stored dense.
        b_ub: a scalar, or one number for each row; `inf` switches a row off.
        A_eq: like `A_ub`.
        b_eq: a scalar, or one number for each row.
        lower: a scalar, or one number for each entry; `-inf` for no bound.
        upper: like `lower`. Bounds hold exactly, and cost less than rows.

    The lesser of n and the number of rows may be up to 4,000, and their product 50 million.

    >>> triangle = js.Polytope(A_ub=[[1, 1]], b_ub=[1], lower=0)
    >>> js.project(triangle, [[1.0, 1.0], [0.25, -1.0]]).round(4).tolist()
    [[0.5, 0.5], [0.25, 0.0]]
    """

    A_ub: Array | None
    b_ub: Array | None
    A_eq: Array | None
    b_eq: Array | None
    lower: Array | None
    upper: Array | None
    n: int = static()
    _cache: Reduction | None = dataclasses.field(repr=False)

    def __init__(
        self,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        arguments.require_dense_size(A_ub, A_eq)
        self.A_ub, self.b_ub = arguments.as_block(A_ub, b_ub, "ub")
        self.A_eq, self.b_eq = arguments.as_block(A_eq, b_eq, "eq")
        self.lower = None if lower is None else as_floats(lower, "lower", infinite=True)
        self.upper = None if upper is None else as_floats(upper, "upper", infinite=True)
        self.n = arguments.dimension(self.A_ub, self.A_eq, self.lower, self.upper)
        # Lists have a shape only now.
        arguments.require_dense_size(self.A_ub, self.A_eq)
        require_ordered(-jnp.inf if lower is None else lower, jnp.inf if upper is None else upper)
        self._cache = None

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def has_cheap_lmo(self) -> bool:
        return False

    def prepare(self) -> "Polytope":
        """The same set, with no field left as None, and with the shared factorizations."""
        return self._replace(**self._constraints._asdict(), _cache=self._reduction)

    def find_face(self, y: Array, hint: Face | None = None) -> Landing:
        system = self._reduction.system
        found = project_cold(system, y) if hint is None else project_from(system, y, hint)
        return found.point, found.face, self._verdict(found.point, found.status)

    def onto_face(self, face: Face, y: Array) -> Array:
        return onto_hull(self._constraints, self._reduction, face, y, linear=False)

    def along_face(self, face: Face, v: Array) -> Array:
        return onto_hull(self._constraints, self._reduction, face, v, linear=True)

    def face_at(self, x: Array, slack: Array) -> Face:
        return smallest_face(tangent_cone(self._reduction.system, x, slack))

    def onto_cone(self, x: Array, v: Array, slack: Array) -> Landing:
        cone, status = tangent_cone(self._reduction.system, x, slack), self._reduction.status
        found = project_cold(cone, v)
        return found.point, found.face, jnp.where(succeeded(status), found.status, status)

    def best_vertex(self, w: Array) -> Array:
        system = self._reduction.system
        best = linear.minimize(system, finite_or_zero(w), jnp.zeros_like(w), bare_face(system))
        vertex = linear.slide_to_vertex(system, best.point, best.face)
        status = first_failure((~jnp.all(jnp.isfinite(w)), Status.NONFINITE), (True, best.status))
        return jnp.where(succeeded(self._verdict(vertex, status)), vertex, jnp.nan)

    def gap(self, x: Array, w: Array, hint: Face) -> tuple[Array, Array]:
        best = linear.minimize(self._reduction.system, w, x, hint)
        is_proved = succeeded(self._verdict(best.point, best.status))
        gap = jnp.maximum(inner(w, x - best.point), 0)
        return jnp.where(is_proved, gap, jnp.inf), jnp.where(is_proved, best.point, jnp.inf)

    @property
    def solves_quadratics(self) -> bool:
        return self.n <= interior_point.MAX_VARIABLES

    def minimize_quadratic(self, hessian: Array, gradient: Array, x: Array) -> Array:
        return interior_point.minimize(hessian, gradient - matmul(hessian, x), self._unit)

    def room(self, x: Array, d: Array, noise: Array) -> Array:
        unit, accumulated = self._unit, tolerances.accumulated(x.dtype)
        to_bound = jnp.where(d > 0, unit.upper - x, x - unit.lower)
        spare = jnp.concatenate([unit.b_ub - matmul(unit.A_ub, x), to_bound])
        rates = jnp.concatenate([matmul(unit.A_ub, d), jnp.abs(d)])
        # A direction that was computed to follow a constraint does so only to rounding.
        is_active = spare <= accumulated * max_norm(x)
        is_row = jnp.arange(len(spare)) < len(unit.b_ub)
        noise += jnp.where(is_active | is_row, accumulated * max_norm(d), 0)
        stays = keeps_equalities(matmul(unit.A_eq, d), max_norm(d))
        return jnp.where(stays, ratio_test(spare, rates, noise), 0)

    def excess(self, x: Array, forgive: float) -> Array:
        unit = self._unit
        above = matmul(unit.A_ub, x) - unit.b_ub - forgive * jnp.abs(finite_or_zero(unit.b_ub))
        off = jnp.abs(matmul(unit.A_eq, x) - unit.b_eq)
        off -= forgive * jnp.abs(finite_or_zero(unit.b_eq))
        outside = jnp.maximum(unit.lower - x, x - unit.upper)
        worst = jnp.max(jnp.concatenate([above, off, outside]))
        return jnp.maximum(worst - forgive * norm(x), 0)

    def clip(self, x: Array) -> Array:
        return self._box.clip(x)

    def center(self, dtype: DTypeLike) -> Array:
        return self._box.center(dtype).astype(dtype)

    def _face_for_derivatives(self, face: Face, x: Array, direction: Array | None = None) -> Face:
        system = self._reduction.system
        if direction is None:
            return adjoining_face(system, face, x)
        return adjoining_face(tangent_cone(system, x, jnp.zeros((), x.dtype)), face, direction)

    def _verdict(self, point: Array, status: Array) -> Array:
        """A search's status, once its point is checked against the rows as they were given."""
        misses = self.excess(point, 4 * tolerances.negligible(point.dtype))
        return first_failure(
            (~succeeded(self._reduction.status), self._reduction.status),
            (~succeeded(status), status),
            (~(misses <= 0), Status.STALLED),
        )

    @property
    def _constraints(self) -> Constraints:
        dtype = result_dtype(self)

        def filled(value: Array | None, default: float, *shape: int) -> Array:
            return jnp.broadcast_to(jnp.asarray(default if value is None else value, dtype), shape)

        inequalities, equalities = (0 if A is None else len(A) for A in (self.A_ub, self.A_eq))
        return Constraints(
            filled(self.A_ub, 0, inequalities, self.n),
            filled(self.b_ub, 0, inequalities),
            filled(self.A_eq, 0, equalities, self.n),
            filled(self.b_eq, 0, equalities),
            filled(self.lower, -jnp.inf, self.n),
            filled(self.upper, jnp.inf, self.n),
        )

    @property
    def _reduction(self) -> Reduction:
        if self._cache is not None:
            return self._cache
        has_bounds = self.lower is not None or self.upper is not None
        return reduce(lax.stop_gradient(self._constraints), has_bounds)

    @property
    def _unit(self) -> Constraints:
        return self._reduction.unit

    @property
    def _box(self) -> Box:
        return Box(self._constraints.lower, self._constraints.upper)
