"""The constraints in the form that the engine works on: `lower ≤ values(x) ≤ upper`.

Constraints are numbered equalities first, then inequalities, then entries if there are bounds.
All scales are powers of two, so that scaling rounds nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import (
    finite_or_zero,
    inner,
    matmul,
    power_of_two,
    take,
)
from jaxshadow._numerics.record import Record, static
from jaxshadow._numerics.reductions import magnitude, maximum, together
from jaxshadow._numerics.status import Status, first_failure


class System(Record):
    rows: Array
    """At least one. Once they are normalized, each has a norm of at most 1."""
    lower: Array
    upper: Array
    equalities: int = static()
    eliminated: int = static(default=0)
    """The number of first rows that a change of variables has taken care of."""
    caps: Array | None = None
    """If some rows are soft, the price of a unit beyond each upper limit; inf where it is hard."""

    @property
    def has_bounds(self) -> bool:
        return len(self.lower) > len(self.rows)

    @property
    def slots(self) -> int:
        """The most rows in a working set. One is spare, for an all but dependent equality."""
        count, n = self.rows.shape
        return min(count - self.eliminated + (self.eliminated > 0), n)

    @property
    def is_equality(self) -> Array:
        """Pinned entries count too."""
        return self.lower == self.upper

    def values(self, x: Array) -> Array:
        """Each constraint's normal times x."""
        on_rows = matmul(self.rows, x)
        return jnp.concatenate([on_rows, x]) if self.has_bounds else on_rows

    def combine(self, weights: Array) -> Array:
        """The weighted sum of the normals: the transpose of `values`."""
        count = len(self.rows)
        total = matmul(weights[:count], self.rows)
        return total + weights[count:] if self.has_bounds else total

    def normal(self, constraint: Array) -> Array:
        count, n = self.rows.shape
        row = take(self.rows, constraint)
        if not self.has_bounds:
            return row
        axis = lax.iota(jnp.int32, n) == constraint - count
        return jnp.where(constraint < count, row, axis.astype(row.dtype))

    def limits(self, sides: Array) -> Array:
        """For each constraint, the limit on this side; 0 for the side 0."""
        return jnp.where(sides > 0, self.upper, jnp.where(sides < 0, self.lower, 0))

    def allowed(self, multipliers: Array) -> tuple[Array, Array]:
        """The least and the greatest value that complements each multiplier."""
        lower = jnp.where(multipliers > 0, self.upper, self.lower)
        upper = jnp.where(multipliers < 0, self.lower, self.upper)
        return lower, jnp.where(self.is_capped(multipliers), jnp.inf, upper)

    def is_capped(self, multipliers: Array) -> Array | bool:
        """Whether each constraint is soft, and its multiplier lets it be broken."""
        return False if self.caps is None else multipliers >= self.caps

    def penalty(self, x: Array, is_broken: Array | bool) -> Array | int:
        """The price of these soft constraints. The others' rounding costs nothing."""
        if self.caps is None:
            return 0
        excesses = jnp.maximum(self.values(x) - self.upper, 0)
        return inner(jnp.where(is_broken, finite_or_zero(self.caps), 0), excesses)

    def sides_within(self, x: Array, distances: Array) -> Array:
        """For each constraint, the side whose limit x breaks or is this near to; else 0."""
        values = self.values(x)
        return jnp.where(
            values - self.lower <= distances,
            jnp.int32(-1),
            (self.upper - values <= distances).astype(jnp.int32),
        )

    def shifted(self, shifts: Array) -> "System":
        return self._replace(lower=self.lower + shifts, upper=self.upper + shifts)

    def clip(self, x: Array, sides: Array | None = None) -> Array:
        """Meet the bounds exactly, and with equality on the given sides."""
        if not self.has_bounds:
            return x
        count = len(self.rows)
        x = jnp.clip(x, self.lower[count:], self.upper[count:])
        return x if sides is None else jnp.where(sides[count:] == 0, x, self.limits(sides)[count:])


class Scales(NamedTuple):
    """x is `units` times the system's point, and each constraint was multiplied by its factor."""

    units: Array
    factors: Array

    def apply(self, given: System) -> System:
        """The system, which is differentiable in the given numbers."""
        rows = finite_or_zero(given.rows) * self.units[None, :]
        return System(
            rows=rows * self.factors[: len(rows), None],
            lower=given.lower * self.factors,
            upper=given.upper * self.factors,
            equalities=given.equalities,
            caps=None if given.caps is None else given.caps / self.factors,
        )


def normalize(given: System, units: Array | None = None) -> tuple[System, Scales, Array]:
    """The system in these units, its scales, and a failure that needs no search to be seen."""
    units = jnp.ones_like(given.rows[0]) if units is None else units
    rows = given.rows * units[None, :]
    squares, largest = jax.vmap(lambda row: together([row**2], [jnp.abs(row)]))(rows)
    # Where the squares leave the dtype's range, a bound on the norm will do.
    is_in_range = (squares > tolerances.tiny(rows.dtype) * 2**24) & (squares < jnp.inf)
    norms = jnp.where(is_in_range, jnp.sqrt(squares), largest * rows.shape[1] ** 0.5)
    factors = 1 / (2 * power_of_two(norms))
    is_void = largest == 0
    if given.has_bounds:
        factors = jnp.concatenate([factors, 1 / units])
        is_void = jnp.pad(is_void, (0, rows.shape[1]))
    if given.caps is not None:
        is_void &= given.caps == jnp.inf

    scales = Scales(units, factors)
    system = scales.apply(given)
    is_impossible = (given.lower == jnp.inf) | (given.upper == -jnp.inf)
    is_impossible |= given.lower > given.upper
    is_invalid = ~jnp.isfinite(largest)
    if given.caps is not None:
        is_invalid |= given.caps[: len(rows)] < 0
    shortfalls = jnp.where(is_void, jnp.maximum(given.lower, -given.upper), 0)
    is_invalid, is_empty, shortfall = together(maxima=[is_invalid, is_impossible, shortfalls])
    status = first_failure(
        (is_invalid, Status.NONFINITE),
        (
            is_empty | is_beyond_rounding(given.lower, given.upper, is_void, shortfall),
            Status.INFEASIBLE,
        ),
    )
    is_idle = is_void | is_impossible
    lower = jnp.where(is_idle, -jnp.inf, system.lower)
    upper = jnp.where(is_idle, jnp.inf, system.upper)
    caps = None if system.caps is None else jnp.abs(system.caps)
    return system._replace(lower=lower, upper=upper, caps=caps), scales, status


def is_beyond_rounding(lower: Array, upper: Array, is_void: Array, shortfall: Array) -> Array:
    """A zero row has no scale, so it may miss by what is rounding to most of the other limits."""
    sizes = jnp.maximum(jnp.abs(finite_or_zero(lower)), jnp.abs(finite_or_zero(upper)))
    forgives = shortfall <= tolerances.accumulated(sizes.dtype) * sizes
    votes = jnp.where(is_void | (sizes == 0), 0, jnp.where(forgives, jnp.int32(1), -1))
    return (shortfall > 0) & (together([votes])[0] <= 0)


def doubts(given: System, scales: Scales) -> Array:
    """The scaled size of each row's limit if, as given, it is rounding beside the largest.

    That is float64's rounding in any dtype: float32's would cover rows in other units.
    """
    distances = finite_or_zero(given.upper)
    is_row = lax.iota(jnp.int32, len(distances)) < len(given.rows)
    sizes = jnp.where(
        is_row, jnp.abs(distances), jnp.maximum(finite_or_zero(given.lower), -distances)
    )
    is_doubtful = is_row & (sizes <= tolerances.negligible(jnp.float64) * maximum(sizes))
    return jnp.where(is_doubtful, sizes * scales.factors, 0)


def tangent_cone(system: System, x: Array, slack: Array) -> System:
    """The directions that keep the constraints which are active at `x`."""
    # A point that comes with no estimate of its error is given the benefit of the doubt.
    share = jnp.asarray(tolerances.accumulated(x.dtype), x.dtype)
    share = jnp.where(slack > 0, 2 * tolerances.rounding(x.dtype), share)
    near, values = slack + share * magnitude(x), system.values(x)
    is_row = lax.iota(jnp.int32, len(values)) < len(system.rows)

    def is_active(spare: Array, limit: Array) -> Array:
        margin = jnp.where(is_row, share * jnp.abs(finite_or_zero(limit)), 0)
        return (spare <= near + margin) | system.is_equality

    zero = jnp.zeros((), x.dtype)
    return system._replace(
        lower=jnp.where(is_active(values - system.lower, system.lower), zero, -jnp.inf),
        upper=jnp.where(is_active(system.upper - values, system.upper), zero, jnp.inf),
    )
