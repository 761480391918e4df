"""Running sums that start again from 0 whenever they fall to a floor.

Sums are kept in two words, so the last term of a long row is judged as finely as the first.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import select, take
from jaxshadow._numerics.platforms import by_platform
from jaxshadow._searches.isotonic import positions, two_sum

Words = tuple[Array, Array]


def restarts(rows: Array, floor: Array) -> Array:
    """For each term of each row, whether the sum since the last restart ends at most at `floor`."""
    return by_platform(_in_sequence, jax.vmap(_by_doubling, (0, None)), rows, floor)


def _in_sequence(rows: Array, floor: Array) -> Array:
    def add(carried: Words, term: Array) -> tuple[Words, Array]:
        total, lost = two_sum(carried[0], carried[1] + term)
        is_low = total <= floor
        return (jnp.where(is_low, 0, total), jnp.where(is_low, 0, lost)), is_low

    zeros = jnp.zeros(len(rows), rows.dtype)
    return control.scan(add, (zeros, zeros), rows.T)[1].T


def _by_doubling(terms: Array, floor: Array) -> Array:
    """Find where a sum from each place would restart, then follow those pointers from the first."""
    terms = jnp.pad(terms, (1, 0))
    index, end = positions(terms), terms.size
    strides = 1 << jnp.arange(end.bit_length(), dtype=jnp.int32)

    def accumulate(sums: Words, stride: Array) -> tuple[Words, None]:
        high, low = (jnp.where(index >= stride, take(word, index - stride), 0) for word in sums)
        total, lost = two_sum(sums[0], high)
        return two_sum(total, lost + (sums[1] + low)), None

    def widen(least: Words, stride: Array) -> tuple[Words, Words]:
        later = _at(least, index + stride)
        return select(_difference(later, least) < 0, later, least), least

    def skip(place: Array, window: tuple[Array, Words]) -> tuple[Array, None]:
        stride, least = window
        stays_above = _difference(_at(least, place), sums) > floor
        return jnp.where(stays_above, place + stride, place), None

    def jump(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        reached, pointers = state
        reached = reached.at[jnp.where(reached, pointers, end)].set(True, mode="drop")
        return (reached, jnp.where(pointers < end, take(pointers, pointers), end)), None

    sums, _ = control.scan(accumulate, (terms, jnp.zeros_like(terms)), strides)
    # For each stride, the least of the sums in a window of that length from each place.
    _, minima = control.scan(widen, sums, strides)
    following, _ = control.scan(skip, index + 1, (strides, minima), reverse=True)
    (reached, _), _ = control.scan(jump, (index == 0, following), strides)
    return reached[1:]


def _at(words: Words, index: Array) -> Words:
    return take(words[0], index), take(words[1], index)


def _difference(left: Words, right: Words) -> Array:
    return (left[0] - right[0]) + (left[1] - right[1])
