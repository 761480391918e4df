"""Several reductions in one pass, for loops that are never differentiated.

On a CPU, XLA makes three kernels of each separate reduction, and one of a joint one. With short
vectors, the number of kernels sets both the time of a step and the time to compile it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxshadow._numerics.algebra import take

# A joint pass adds in sequence, which loses more digits on a long vector than adding in a tree.
_LONGEST_SUM = 2048


def together(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> tuple[Array, ...]:
    """The sum of each of `sums`, then the maximum of each of `maxima`. All have one shape."""
    arrays = (*sums, *maxima)
    if sums and arrays[0].size > _LONGEST_SUM:
        return (*map(jnp.sum, sums), *map(jnp.max, maxima))

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        operations = [lax.add] * len(sums) + [lax.max] * len(maxima)
        return tuple(join(a, b) for join, a, b in zip(operations, left, right, strict=True))

    neutral = [0] * len(sums) + [-np.inf] * len(maxima)
    starts = tuple(np.array(value, a.dtype) for value, a in zip(neutral, arrays, strict=True))
    return lax.reduce(tuple(array.ravel() for array in arrays), starts, combine, (0,))


def locate_max(scores: Array, *others: Array) -> tuple[Array, ...]:
    """The position of the first largest score, as an int32, then that score and the others there.

    NaNs are passed over.
    """
    if others and len(scores) > _LONGEST_SUM:
        position, score = locate_max(scores)
        return position, score, *(take(other, position) for other in others)

    def better(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        (position, score, *_), (other_position, other, *_) = left, right
        wins = lax.gt(score, other) | (lax.eq(score, other) & lax.lt(position, other_position))
        wins |= lax.ne(other, other)
        return tuple(lax.select(wins, a, b) for a, b in zip(left, right, strict=True))

    least = -np.inf if jnp.issubdtype(scores.dtype, jnp.floating) else np.iinfo(scores.dtype).min
    starts = np.int32(0), np.array(least, scores.dtype), *(np.zeros((), a.dtype) for a in others)
    return lax.reduce((lax.iota(jnp.int32, len(scores)), scores, *others), starts, better, (0,))
