"""A `Polytope` or a `SparsePolytope` whose inequalities may be broken at a price."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._linalg.sparse.matrix import Matrix, assemble
from jaxshadow._numerics.algebra import finite_or_zero, matmul, power_of_two
from jaxshadow._numerics.inputs import as_floats, require_nonnegative
from jaxshadow._searches.dense import projection
from jaxshadow._searches.dense.system import System
from jaxshadow._searches.dense.working_set import WorkingSet
from jaxshadow._searches.interior_scaling import Program
from jaxshadow._sets.base import Slackened
from jaxshadow._sets.general import GeneralPolytope
from jaxshadow._sets.polytope import Polytope
from jaxshadow._sets.sparse_polytope import SparsePolytope


class _SoftFace(NamedTuple):
    held: WorkingSet
    is_broken: Array


def as_penalty(value: Any, shape: tuple[int, ...], name: str = "penalty") -> Array:
    penalty = as_floats(value, name, infinite=True)
    require_nonnegative(value, name)
    pairs = zip(penalty.shape[::-1], shape[::-1], strict=False)
    if penalty.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(
            f"{name} has shape {penalty.shape}, but must be a scalar or have the shape of its "
            f"inequalities, {shape}. For a penalty for each point of a batch, use jax.vmap."
        )
    return penalty


def _for_rows(penalty: Any, polytope: GeneralPolytope) -> Array:
    if not (count := polytope._row_counts[1]):
        raise ValueError(
            f"penalty is a price on the rows of A_ub, but this {type(polytope).__name__} has none. "
            "Equalities and bounds stay hard, so write those that may be broken as such rows."
        )
    return as_penalty(penalty, (count,))


class SoftPolytope(Polytope):
    """Only its projection and its quadratic programs take the penalty in.

    The projection is then the proximal point of the price. All else goes through `_with_slacks`.
    """

    penalty: Array

    def __init__(self, polytope: Polytope, penalty: Any) -> None:
        vars(self).update(vars(polytope), _cache=None)
        self.penalty = _for_rows(penalty, polytope)

    def onto_face(self, face: Any, y: Array) -> Array:
        system = self._smooth_system
        assert system.caps is not None
        force = system.combine(jnp.where(face.is_broken, system.caps, 0))
        return super().onto_face(face.held, y - force)

    def _face_for_derivatives(self, face: Any, x: Array, direction: Array | None = None) -> Any:
        system, _, _, reduction = self._prepared
        held = super()._face_for_derivatives(face, x, direction)
        return _SoftFace(held, projection.broken(system, reduction, held, finite_or_zero(x)))

    @property
    def _dense_constraints(self) -> System:
        hard = super()._dense_constraints
        rest = (hard.equalities, len(hard.lower) - len(hard.rows))
        caps = jnp.pad(self._prices.astype(hard.rows.dtype), rest, constant_values=jnp.inf)
        return hard._replace(caps=caps)

    def _hard_part(self) -> Polytope:
        limits = jnp.where(self._prices < jnp.inf, jnp.inf, self._sides)
        return Polytope(self.A_ub, limits, self.A_eq, self.b_eq, self.lower, self.upper).prepare()

    def _with_slacks(self, x: Array) -> Slackened:
        assert self.A_ub is not None
        count, box, prices = len(self.A_ub), self._box, self._prices
        # A slack is measured in the size of its row.
        sizes = power_of_two(jnp.max(jnp.abs(lax.stop_gradient(self.A_ub)), axis=1))
        zeros = jnp.zeros(count, x.dtype)
        most = jnp.where(prices < jnp.inf, jnp.inf, zeros)
        lifted = Polytope(
            A_ub=jnp.concatenate([self.A_ub, -jnp.diag(sizes)], axis=1),
            b_ub=self.b_ub,
            A_eq=None if self.A_eq is None else jnp.pad(self.A_eq, ((0, 0), (0, count))),
            b_eq=self.b_eq,
            lower=jnp.concatenate([box.lower, zeros]),
            upper=jnp.concatenate([box.upper, most]),
        )
        slacks = finite_or_zero(jnp.clip((matmul(self.A_ub, x) - self._sides) / sizes, 0, most))
        prices = jnp.where(prices < jnp.inf, prices, 0) * sizes
        return Slackened(lifted.prepare(), jnp.concatenate([x, slacks]), prices)

    @property
    def _prices(self) -> Array:
        assert self.A_ub is not None
        return jnp.broadcast_to(self.penalty, len(self.A_ub))

    @property
    def _sides(self) -> Array:
        assert self.b_ub is not None
        return self.b_ub


class SoftSparsePolytope(SparsePolytope):
    """Like `SoftPolytope`. Its programs have a slack for each row, after the other variables."""

    penalty: Array

    def __init__(self, polytope: SparsePolytope, penalty: Any) -> None:
        vars(self).update(vars(polytope))
        self.penalty = _for_rows(penalty, polytope)

    def _program(self, hessian: Matrix | Array, linear: Array) -> Program:
        lifted, _, prices = self._with_slacks(jnp.zeros_like(linear))
        assert isinstance(lifted, SparsePolytope)
        if isinstance(hessian, Matrix):
            hessian = assemble(lifted.shape * 2, (hessian, 0, 0))  # type: ignore[arg-type]
        else:
            hessian = jnp.pad(hessian, (0, len(prices)))
        return lifted._program(hessian, jnp.concatenate([linear, prices]))

    def _hard_part(self) -> SparsePolytope:
        assert self.b_ub is not None
        return self._as_hard(b_ub=jnp.where(self._prices < jnp.inf, jnp.inf, self.b_ub))

    def _with_slacks(self, x: Array) -> Slackened:
        assert self.A_ub is not None and self.b_ub is not None and self.ub_pattern is not None
        rows, box, prices = Matrix(self.A_ub, self.ub_pattern).canonical(), self._box, self._prices
        # A slack is measured in the size of its row. A negative price is a mistake, like a NaN.
        sizes = power_of_two(lax.stop_gradient(rows).row_maxima())
        slack_entries = Matrix.of_diagonal(jnp.where(prices < 0, jnp.inf, -sizes))
        count, n, zeros = len(prices), self.n + len(prices), jnp.zeros_like(sizes)
        wider = assemble((count, n), (rows, 0, 0), (slack_entries, 0, self.n))
        most = jnp.where(prices < jnp.inf, jnp.inf, zeros)
        lifted = self._as_hard(
            A_ub=wider.entries,
            ub_pattern=wider.pattern,
            lower=jnp.concatenate([box.lower, zeros]),
            upper=jnp.concatenate([box.upper, most]),
            n=n,
        )
        slacks = finite_or_zero(jnp.clip((rows.times(x) - self.b_ub) / sizes, 0, most))
        prices = jnp.where(prices < jnp.inf, prices, 0) * sizes
        return Slackened(lifted, jnp.concatenate([x, slacks]), prices)

    def _as_hard(self, **changes: Any) -> SparsePolytope:
        hard = object.__new__(SparsePolytope)
        vars(hard).update(vars(self), **changes)
        del vars(hard)["penalty"]
        return hard

    @property
    def _prices(self) -> Array:
        return jnp.broadcast_to(self.penalty, self._row_counts[1])
