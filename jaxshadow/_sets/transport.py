"""Nonnegative matrices with given row and column sums."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import all_finite, divide, finite_or_zero, with_value
from jaxshadow._numerics.inputs import (
    as_floats,
    as_size,
    known,
    require_nonnegative,
    working_dtype,
)
from jaxshadow._numerics.platforms import by_platform
from jaxshadow._numerics.record import static
from jaxshadow._numerics.status import Status, as_status, first_failure, succeeded
from jaxshadow._searches.networks.assignment import cheapest_assignment
from jaxshadow._searches.networks.bipartite import Bipartite
from jaxshadow._searches.networks.graph import summable
from jaxshadow._searches.networks.laplacian import NetworkFace, nearest_flow
from jaxshadow._searches.networks.newton import Problem, search
from jaxshadow._searches.networks.shipping import cheapest_plan
from jaxshadow._sets.base import Landing
from jaxshadow._sets.network_polytope import NetworkPolytope


class _Plans(NetworkPolytope):
    """Flows from rows to columns."""

    @abc.abstractmethod
    def _marginals(self, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        """Row and column sums with one total, and a status. After a failure they are 0."""

    @property
    def has_cheap_lmo(self) -> bool:
        return False

    def center(self, dtype: DTypeLike) -> Array:
        rows, columns, _ = self._marginals(dtype)
        return jnp.outer(divide(rows, jnp.sum(rows)), columns)

    @property
    def _graph(self) -> Bipartite:
        return Bipartite(*self.shape)

    def _cheapest(self, costs: Array, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
        return cheapest_plan(costs, rows, columns)

    def _minimize(self, w: Array) -> tuple[Array, Array]:
        rows, columns, status = self._marginals(w.dtype)
        costs, unit = summable(w)
        plan, reduced, completed = self._cheapest(costs, rows, columns)
        ok = succeeded(status) & completed
        return jnp.where(ok, plan, jnp.nan), jnp.where(ok, reduced / unit, jnp.inf)


class Transport(_Plans):
    """The matrices of shape `(m, n)` with `x ≥ 0` and the given row and column sums.

    The two must have the same total, to rounding. For derivatives, a change in them is first
    projected onto the changes that keep the totals equal, so a gradient step does too.

    Args:
        row_sums: the supply of each row, of shape `(m,)`. None is negative, and some may be 0.
        column_sums: the demand of each column, of shape `(n,)`.

    >>> js.Transport([0.25, 0.75], [0.5, 0.5]).lmo([[0.0, 1.0], [1.0, 0.0]]).tolist()
    [[0.25, 0.0], [0.25, 0.5]]
    """

    row_sums: Array
    column_sums: Array
    leeway: float = static(repr=False)
    """How far the totals may differ. It outlasts a conversion of the sums to a wider dtype."""

    def __init__(self, row_sums: Any, column_sums: Any) -> None:
        self.row_sums = _as_marginal(row_sums, "row_sums")
        self.column_sums = _as_marginal(column_sums, "column_sums")
        self.leeway = max(_leeway(self.row_sums.dtype), _leeway(self.column_sums.dtype))
        rows, columns = known(row_sums), known(column_sums)
        if rows is not None and columns is not None:
            supply, demand = np.sum(rows), np.sum(columns)
            if abs(supply - demand) > self.leeway * max(supply, demand):
                raise ValueError(
                    f"The set is empty: row_sums add up to {supply}, but column_sums to {demand}. "
                    "Scale them to the same total."
                )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.row_sums.shape[-1], self.column_sums.shape[-1])

    def find_face(self, y: Array, hint: NetworkFace | None = None) -> Landing:
        rows, columns, status = self._marginals(y.dtype)
        unused = (rows == 0)[:, None] | (columns == 0)[None, :]
        problem = Problem(y, _as_demand(rows, columns), unused=unused)
        point, face, found = search(self._graph, problem, hint)
        return point, face, first_failure((~succeeded(status), status), (~succeeded(found), found))

    def onto_face(self, face: NetworkFace, y: Array) -> Array:
        demand = finite_or_zero(_as_demand(self.row_sums, self.column_sums))
        # The bridges count here: they carry what a change of the sums moves between parts.
        return nearest_flow(self._graph, face, y, demand - jnp.mean(demand))

    def _demand(self, dtype: DTypeLike) -> Array:
        rows, columns, status = self._marginals(dtype)
        given = _as_demand(self.row_sums, self.column_sums)
        return jnp.where(succeeded(status), _as_demand(rows, columns), given)

    def _smooth_demand(self, dtype: DTypeLike) -> Array:
        given = finite_or_zero(_as_demand(self.row_sums, self.column_sums))
        return with_value(given - jnp.mean(given), self._demand(dtype))

    def _marginals(self, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        rows, columns = finite_or_zero(self.row_sums), finite_or_zero(self.column_sums)
        supply, demand = jnp.sum(rows), jnp.sum(columns)
        # These totals are rounded too, and must pass whatever the constructor's did.
        leeway = max(self.leeway, _leeway(dtype)) + tolerances.rounding(dtype)
        unequal = jnp.abs(supply - demand) > leeway * jnp.maximum(supply, demand)
        status = first_failure(
            (~all_finite(self.row_sums) | ~all_finite(self.column_sums), Status.NONFINITE),
            (unequal | jnp.any(rows < 0) | jnp.any(columns < 0), Status.INFEASIBLE),
        )
        ok = succeeded(status)
        return jnp.where(ok, rows, 0), jnp.where(ok, columns * divide(supply, demand), 0), status


class Birkhoff(_Plans):
    """The doubly stochastic matrices of shape `(n, n)`: the hull of the permutation matrices.

    `lmo` solves an assignment problem, as `scipy.optimize.linear_sum_assignment` does.

    Args:
        n: the number of rows, and of columns.

    >>> js.project(js.Birkhoff(2), [[1.0, 0.0], [0.0, 0.0]]).tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """

    n: int = static()

    def __init__(self, n: int) -> None:
        self.n = as_size(n, "n")

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n, self.n)

    @property
    def is_standard_form(self) -> bool:
        return True

    def _demand(self, dtype: DTypeLike) -> Array:
        return _as_demand(*self._marginals(dtype)[:2])

    def _marginals(self, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        ones = jnp.ones(self.n, dtype)
        return ones, ones, as_status(Status.SUCCESS)

    def _cheapest(self, costs: Array, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
        return by_platform(
            cheapest_plan, lambda costs, *_: cheapest_assignment(costs), costs, rows, columns
        )


def _as_marginal(value: Any, name: str) -> Array:
    sums = as_floats(value, name)
    if sums.ndim != 1 or sums.size == 0:
        raise ValueError(
            f"{name} must have shape (n,) with n ≥ 1, but has shape {sums.shape}. "
            "For sums that differ by row of a batch, use jax.vmap."
        )
    require_nonnegative(value, name)
    return sums


def _as_demand(rows: Array, columns: Array) -> Array:
    return jnp.concatenate([-rows, columns])


def _leeway(dtype: DTypeLike) -> float:
    return max(tolerances.rounding(dtype), tolerances.accumulated(working_dtype(dtype)))
