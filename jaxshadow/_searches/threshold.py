"""The search behind the simplex and the ℓ1 ball: lower all entries until they have a given sum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import count, divide
from jaxshadow._numerics.reductions import together


class _Search(NamedTuple):
    level: Array
    rising: Array


def lower_to_total(
    values: Array,
    total: Array,
    *,
    signed: Array | None = None,
    guess: Array | None = None,
    lengths: Array | None = None,
) -> tuple[Array, Array]:
    """Project onto {x : sum(x) = total, x ≥ 0}, and return the point and its support.

    Entries marked `signed` may be negative. `guess` is a likely support. With `lengths`, and no
    `signed`, the projection is in the metric 1/lengths.

    The answer is max(values − lengths·level, 0). The level that gives any one support the right
    sum is too low or exact, so repeating that from below ends on the answer, without a sort.
    """
    # Measuring from the top makes the result as accurate for distant values as for near ones.
    if lengths is None:
        heights, start = values - jnp.max(values), -total
    else:
        # The top is then the level at which one entry would take the whole total.
        heights, start = values / lengths, jnp.zeros_like(total)
        heights -= jnp.max(heights - total / lengths)

    def weighted(terms: Array) -> Array:
        return terms if lengths is None else lengths * terms

    def support_at(level: Array) -> Array:
        above = heights >= level
        return above if signed is None else above | signed

    def level_of(support: Array) -> Array:
        members = support.astype(values.dtype)
        height, size = together([weighted(jnp.where(support, heights, 0)), weighted(members)])
        return divide(height - total, size, start)

    def refine(search: _Search) -> _Search:
        level = level_of(support_at(search.level))
        return _Search(jnp.maximum(level, search.level), level > search.level)

    if signed is not None:
        start = level_of(support_at(jnp.zeros_like(total)))
    if guess is not None:
        start = jnp.maximum(start, level_of(guess))
    # A finished row stays as it is. `checkify` takes no loop whose rows end apart.
    first = _Search(start, jnp.asarray(True))
    search = control.while_loop(lambda s: control.in_any_row(s.rising), refine, first)

    support = support_at(search.level)
    point = weighted(jnp.where(support, heights - search.level, 0))
    if lengths is None:
        point = spread_to_total(point, support, total)
    else:
        shares = jnp.where(support, lengths, 0)
        reached, whole = together([point, shares])
        point = _share_out(point, total - reached, shares, whole)
    floored = jnp.maximum(point, 0)
    return (floored if signed is None else jnp.where(signed, point, floored)), support


def spread_to_total(
    values: Array, support: Array, total: Array | float, lengths: Array | None = None
) -> Array:
    """Shift the entries in `support`, alike or in proportion to `lengths`, to sum to `total`."""
    if lengths is None:
        size = jnp.maximum(count(support, values.dtype), 1)
        return jnp.where(support, values - (jnp.sum(values) - total) / size, values)
    shares = jnp.where(support, lengths, 0)
    return _share_out(values, total - jnp.sum(values), shares, jnp.sum(shares))


def _share_out(values: Array, amount: Array, shares: Array, whole: Array) -> Array:
    # The compiler divides by a reciprocal, which would leave a lone entry a rounding short of 1.
    return values + amount * jnp.where((shares > 0) & (shares == whole), 1, divide(shares, whole))
