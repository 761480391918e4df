"""The search behind the simplex and the ℓ1 ball: lower all entries until they have a given sum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import count
from jaxshadow._numerics.reductions import together


class _Search(NamedTuple):
    level: Array
    rising: Array


def lower_to_total(
    values: Array, total: Array, *, signed: Array | None = None, guess: Array | None = None
) -> tuple[Array, Array]:
    """Project onto {x : sum(x) = total, x ≥ 0}, and return the point and its support.

    Entries marked `signed` may be negative. `guess` is a likely support.

    The answer is max(values − level, 0). The level that gives any one support the right sum is
    too low or exact, so repeating that from below ends on the answer, without a sort.
    """
    # Measuring from the top makes the result as accurate for distant values as for near ones.
    heights = values - jnp.max(values)

    def support_at(level: Array) -> Array:
        above = heights >= level
        return above if signed is None else above | signed

    def level_of(support: Array) -> Array:
        height, size = together([jnp.where(support, heights, 0), support.astype(values.dtype)])
        return (height - total) / jnp.maximum(size, 1)

    def refine(search: _Search) -> _Search:
        level = level_of(support_at(search.level))
        return _Search(jnp.maximum(level, search.level), level > search.level)

    start = -total if signed is None else level_of(support_at(jnp.zeros_like(total)))
    if guess is not None:
        start = jnp.maximum(start, level_of(guess))
    search = control.while_loop(lambda s: s.rising, refine, _Search(start, jnp.asarray(True)))

    support = support_at(search.level)
    point = spread_to_total(jnp.where(support, heights - search.level, 0), support, total)
    floored = jnp.maximum(point, 0)
    return (floored if signed is None else jnp.where(signed, point, floored)), support


def spread_to_total(values: Array, support: Array, total: Array | float) -> Array:
    """Shift the entries in `support` by one amount, so that all entries sum to `total`."""
    size = jnp.maximum(count(support, values.dtype), 1)
    return jnp.where(support, values - (jnp.sum(values) - total) / size, values)
