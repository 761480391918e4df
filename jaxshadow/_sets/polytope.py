"""Any polyhedron, from its inequalities, equalities and bounds."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import (
    all_finite,
    divide,
    finite_or_zero,
    inner,
    max_norm,
    norm,
    ratio_test,
)
from jaxshadow._numerics.inputs import as_floats, require_ordered, result_dtype
from jaxshadow._numerics.record import static
from jaxshadow._numerics.status import succeeded
from jaxshadow._searches.dense import factorization, linear, projection, quadratic
from jaxshadow._searches.dense.objectives import QuadraticForm
from jaxshadow._searches.dense.reduction import Reduction, reduce
from jaxshadow._searches.dense.system import Scales, System, normalize, tangent_cone
from jaxshadow._searches.dense.working_set import WorkingSet
from jaxshadow._sets import polytope_arguments as arguments
from jaxshadow._sets.base import AbstractPolytope, Landing, keeps_equalities
from jaxshadow._sets.box import Box


class _Prepared(NamedTuple):
    """The work that all projections share."""

    system: System
    scales: Scales
    status: Array
    reduction: Reduction


class Polytope(AbstractPolytope):
    """The points of shape `(n,)` with `A_ub @ x ≤ b_ub`, `A_eq @ x = b_eq` and `lower ≤ x ≤ upper`.

    The names are those of `scipy.optimize.linprog`, but there are no bounds by default. The set
    may be unbounded, empty or without interior, and its rows zero, repeated or badly scaled.

    It is dense: the lesser of n and the number of rows may be up to 4,000, and their product 50
    million. For larger sets with sparse matrices, use `SparsePolytope`.

    Args:
        A_ub: a dense or sparse matrix of shape `(rows, n)`. It is stored dense.
        b_ub: a scalar, or one number for each row; `inf` switches a row off.
        A_eq: the equalities' matrix, like `A_ub`.
        b_eq: a scalar, or one number for each row.
        lower: a scalar, or one number for each entry; `-inf` for no bound.
        upper: like `lower`, with `inf` for no bound. Bounds hold exactly, and cost less than rows.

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
    _cache: _Prepared | None = dataclasses.field(repr=False)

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
        return self._replace(_cache=self._prepared)

    def find_face(self, y: Array, hint: WorkingSet | None = None) -> Landing:
        system, _, _, reduction = self._prepared
        return self._landing(*projection.project(system, reduction, y, hint))

    def onto_face(self, face: WorkingSet, y: Array) -> Array:
        system, reduction = self._smooth_system, self._prepared.reduction
        limits = finite_or_zero(system.limits(face.sides))
        return projection.onto_face(system, reduction, face, y, limits)[0]

    def along_face(self, face: WorkingSet, v: Array) -> Array:
        system, reduction = self._smooth_system, self._prepared.reduction
        return projection.onto_face(system, reduction, face, v, jnp.zeros_like(system.lower))[0]

    def face_at(self, x: Array, slack: Array) -> WorkingSet:
        system, _, _, reduction = self._prepared
        cone = tangent_cone(system, x, slack)
        sides = jnp.where(cone.lower == 0, jnp.int8(-1), (cone.upper == 0).astype(jnp.int8))
        return factorization.factorize(
            reduction.system(system), reduction.guess(system, sides).sides
        )

    def onto_cone(self, x: Array, v: Array, slack: Array) -> Landing:
        system, _, _, reduction = self._prepared
        return self._landing(*projection.project(tangent_cone(system, x, slack), reduction, v))

    def best_vertex(self, w: Array) -> Array:
        system, _, status, reduction = self._prepared
        best = linear.minimize(
            system, reduction, finite_or_zero(w), jnp.zeros_like(w), reduction.guess(system)
        )
        vertex = linear.slide_to_vertex(system, reduction, finite_or_zero(best.x), best.held)
        is_inside = self.excess(vertex, 4 * tolerances.negligible(w.dtype)) <= 0
        return jnp.where(
            all_finite(w) & succeeded(status) & succeeded(best.status) & is_inside, vertex, jnp.nan
        )

    def gap(self, x: Array, w: Array, hint: WorkingSet) -> tuple[Array, Array]:
        system, _, status, reduction = self._prepared
        best = linear.minimize(system, reduction, w, x, hint)
        is_proved = succeeded(status) & succeeded(best.status)
        gap = jnp.maximum(inner(w, x - best.x), 0)
        return jnp.where(is_proved, gap, jnp.inf), jnp.where(is_proved, best.x, jnp.inf)

    @property
    def solves_quadratics(self) -> bool:
        return self.n <= quadratic.MAX_VARIABLES

    def minimize_quadratic(self, hessian: Array, gradient: Array, x: Array) -> Array:
        objective = QuadraticForm(finite_or_zero(hessian), finite_or_zero(gradient), x)
        answer = quadratic.minimize(
            objective, lax.stop_gradient(self._dense_constraints), x, is_warm=True
        )
        is_solved = succeeded(answer.solution.status) & all_finite(hessian) & all_finite(gradient)
        return jnp.where(is_solved, answer.x, jnp.nan)

    def room(self, x: Array, d: Array, noise: Array) -> Array:
        system, accumulated = self._unit, tolerances.accumulated(x.dtype)
        values, rates = system.values(x), system.values(d)
        spare = jnp.where(rates > 0, system.upper - values, values - system.lower)
        # A direction that was computed to follow a constraint does so only to rounding.
        position = jnp.arange(len(spare))
        is_blurred = (spare <= accumulated * max_norm(x)) | (position < len(system.rows))
        noise += jnp.where(is_blurred, accumulated * max_norm(d), 0)
        stays = keeps_equalities(rates[: system.equalities], max_norm(d))
        return jnp.where(
            stays,
            ratio_test(spare, jnp.where(position < system.equalities, 0, jnp.abs(rates)), noise),
            0,
        )

    def excess(self, x: Array, forgive: float) -> Array:
        system = self._unit
        values = system.values(x)
        share = forgive * (jnp.arange(len(values)) < len(system.rows)).astype(x.dtype)
        above = values - system.upper - share * jnp.abs(finite_or_zero(system.upper))
        below = system.lower - values - share * jnp.abs(finite_or_zero(system.lower))
        return jnp.maximum(jnp.max(jnp.maximum(above, below)) - forgive * norm(x), 0)

    def clip(self, x: Array) -> Array:
        return self._box.clip(x)

    def center(self, dtype: DTypeLike) -> Array:
        return self._box.center(dtype).astype(dtype)

    def _face_for_derivatives(
        self, face: WorkingSet, x: Array, direction: Array | None = None
    ) -> WorkingSet:
        system, _, _, reduction = self._prepared
        if direction is not None:
            system, x = tangent_cone(system, x, jnp.zeros((), x.dtype)), direction
        return projection.adjoining_face(system, reduction, face, finite_or_zero(x))

    def _with_penalty(self, penalty: Any) -> AbstractPolytope:
        from jaxshadow._sets.soft import SoftPolytope  # It builds on this module.

        return SoftPolytope(self, penalty)

    def _landing(self, point: Array, face: WorkingSet, status: Array) -> Landing:
        failure = self._prepared.status
        return finite_or_zero(point), face, jnp.where(succeeded(failure), status, failure)

    @property
    def _dense_constraints(self) -> System:
        dtype = result_dtype(self)

        def filled(value: Any, default: float, *shape: int) -> Array:
            return jnp.broadcast_to(jnp.asarray(default if value is None else value, dtype), shape)

        equalities, inequalities = (0 if A is None else len(A) for A in (self.A_eq, self.A_ub))
        b_eq = filled(self.b_eq, 0, equalities)
        # With no row at all, one that always holds stands in.
        A_ub, b_ub = (self.A_ub, self.b_ub) if equalities + inequalities else (None, None)
        inequalities = max(inequalities, 1 - equalities)
        rows = [filled(self.A_eq, 0, equalities, self.n), filled(A_ub, 0, inequalities, self.n)]
        lower, upper = (
            [b_eq, filled(None, -jnp.inf, inequalities)],
            [b_eq, filled(b_ub, jnp.inf, inequalities)],
        )
        if self.lower is not None or self.upper is not None:
            lower.append(filled(self.lower, -jnp.inf, self.n))
            upper.append(filled(self.upper, jnp.inf, self.n))
        return System(
            jnp.concatenate(rows), jnp.concatenate(lower), jnp.concatenate(upper), equalities
        )

    @property
    def _prepared(self) -> _Prepared:
        if self._cache is not None:
            return self._cache
        system, scales, status = normalize(lax.stop_gradient(self._dense_constraints))
        return _Prepared(system, scales, status, reduce(system))

    @property
    def _smooth_system(self) -> System:
        """The prepared system, with derivatives in the set's numbers."""
        return self._prepared.scales.apply(self._dense_constraints)

    @property
    def _unit(self) -> System:
        """The constraints as they were given, with rows of unit norm."""
        scales = self._prepared.scales
        system = scales.apply(lax.stop_gradient(self._dense_constraints))
        norms = jnp.sqrt(jnp.sum(system.rows**2, axis=1))
        factors = jnp.pad(
            divide(1, norms, 1), (0, len(system.lower) - len(norms)), constant_values=1
        )
        return scales._replace(factors=factors).apply(system)

    @property
    def _box(self) -> Box:
        dtype = result_dtype(self)
        lower, upper = (
            -jnp.inf if self.lower is None else self.lower,
            jnp.inf if self.upper is None else self.upper,
        )
        return Box(
            *(jnp.broadcast_to(jnp.asarray(bound, dtype), self.shape) for bound in (lower, upper))
        )
