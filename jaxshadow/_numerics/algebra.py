"""Small array and pytree algebra."""

from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

Tree = TypeVar("Tree")

# A CPU's library would copy a wider or larger matrix, for each product with a vector on its left.
_WIDEST_TURNED, _LARGEST_TURNED = 1023, 2**22
_LAST_AXES = (((0,), (1,)), ((), ()))


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` at full precision, which accelerators do not use by default."""
    has_vector = left.ndim == 2 and right.ndim == 1
    if has_vector and len(right) <= _WIDEST_TURNED and left.size <= _LARGEST_TURNED:
        # Under `vmap` this leaves the batch axis first, which saves a transposition.
        return lax.dot(right, left, dimension_numbers=_LAST_AXES, precision=lax.Precision.HIGHEST)
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def full_precision() -> AbstractContextManager[None]:
    """A context in which to trace a user's code, whose products name no precision."""
    return jax.default_matmul_precision("highest")


def inner(left: Array, right: Array) -> Array:
    """The inner product of two arrays of one shape."""
    return jnp.sum(left * right)


def max_norm(array: Array) -> Array:
    return jnp.max(jnp.abs(array), initial=0)


def norm(array: Array) -> Array:
    """The Euclidean norm, without overflow or underflow in the squares."""
    scale = max_norm(array)
    scaled = divide(array, scale)
    return scale * jnp.sqrt(inner(scaled, scaled))


def count(mask: Array, dtype: DTypeLike) -> Array:
    return jnp.sum(mask, dtype=jnp.int32).astype(dtype)


def divide(numerator: ArrayLike, denominator: Array, otherwise: ArrayLike = 0) -> Array:
    """The quotient, or `otherwise` where the denominator is 0. Derivatives stay finite."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def ratio_test(distance: Array, rate: Array, noise: ArrayLike) -> Array:
    """How long until the first `distance` is used up, each at its `rate`.

    Rates up to `noise` count as 0, and a negative distance as used up.
    """
    closing = (rate > noise) & (distance < jnp.inf)
    times = jnp.where(closing, jnp.maximum(distance, 0), 0) / jnp.where(closing, rate, 1)
    return jnp.min(jnp.where(closing, times, jnp.inf), initial=jnp.inf)


def finite_or_zero(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def all_finite(array: Array) -> Array:
    return jnp.all(jnp.isfinite(array))


def select(condition: ArrayLike, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` with one condition, over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or (
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Convert the floating leaves of a pytree."""
    return jax.tree.map(
        lambda leaf: lax.convert_element_type(leaf, dtype) if is_floating(leaf) else leaf, tree
    )


def without_nans(tree: Tree) -> tuple[Tree, Array]:
    """Replace each NaN by 0, and say whether there was one."""
    found = jnp.asarray(False)
    for leaf in filter(is_floating, jax.tree.leaves(tree)):
        found |= jnp.any(jnp.isnan(leaf))
    clean = jax.tree.map(
        lambda leaf: jnp.where(jnp.isnan(leaf), 0, leaf) if is_floating(leaf) else leaf, tree
    )
    return clean, found


@jax.custom_jvp
def with_value(smooth: Array, exact: Array) -> Array:
    """`exact`, with the derivatives of `smooth`: two computations of the same quantity."""
    return exact


@with_value.defjvp
def _with_value_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return with_value(*primals), tangents[0]


def probe(like: Array) -> Array:
    """A fixed vector without structure: its entries have mixed signs and sizes in [0.5, 1]."""
    bits = (lax.iota(jnp.uint32, like.size) + jnp.uint32(1)) * jnp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
    uniform = ((bits ^ (bits >> 13)) >> 8).astype(like.dtype) / 2**24 - 0.5
    return jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5).reshape(like.shape)


def power_of_two(sizes: Array) -> Array:
    """The largest power of two that is at most each size; 1 for a size that is 0 or not finite."""
    info = jnp.finfo(sizes.dtype)
    bits = lax.bitcast_convert_type(sizes, jnp.dtype(f"int{info.bits}"))
    power = lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, sizes.dtype)
    # The inverse must be a normal number too.
    return jnp.where(
        (power > 0) & (power < jnp.inf), jnp.minimum(power, 2.0 ** (info.maxexp - 4)), 1
    )


def take(vector: Array, index: Array) -> Array:
    """`vector[index]`, with the index clamped to its range. It traces far faster than indexing."""
    if index.ndim == 0:
        return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(vector, index[:, None], numbers, (1,), mode="clip")
