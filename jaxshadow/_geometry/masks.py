"""`axis` and `where`, as `jax.nn.softmax` has them, around a projection of rows."""

import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics.algebra import is_floating
from jaxshadow._numerics.inputs import as_array, kind_of, result_dtype
from jaxshadow._numerics.status import Status, as_status, succeeded
from jaxshadow._sets.base import AbstractPolytope
from jaxshadow._sets.layout import Point

Axes = tuple[int, ...] | None
"""The axes that hold one vector, or None if a point's axes are the last ones."""

OnRows = Callable[[Point, Array | None], tuple[Point, Array]]


def as_axes(polytope: AbstractPolytope, y: Point, axis: Any) -> Axes:
    if isinstance(axis, int) and axis == -1:
        return None
    if not polytope._holds_arrays or len(polytope.shape) > 1:
        raise ValueError(
            f"axis is for sets of vectors, but the points of this {type(polytope).__name__} are "
            "not vectors. Put the batch axes first."
        )
    given = range(y.ndim) if axis is None else axis if isinstance(axis, tuple | list) else [axis]
    try:
        numbers = [operator.index(number) for number in given]
    except TypeError as error:
        raise TypeError(
            f"axis must be a Python integer or a tuple of them, but is {kind_of(axis)}. Under jit, "
            "make it static."
        ) from error
    axes = {number % y.ndim for number in numbers if -y.ndim <= number < y.ndim}
    if len(axes) != len(numbers):
        raise ValueError(f"axis is {axis}, but must name different axes of y, of shape {y.shape}.")
    return tuple(sorted(axes))


def as_mask(polytope: AbstractPolytope, y: Point, where: Any) -> Array | None:
    if where is None:
        return None
    if polytope._blank is None:
        raise ValueError(
            f"where is for Simplex, CappedSimplex and L1Ball, but the set is a "
            f"{type(polytope).__name__}. Give it bounds that hold those entries at 0."
        )
    mask = as_array(where, "where")
    if mask.dtype != bool:
        raise TypeError(
            f"where must be boolean, but has dtype {mask.dtype}. Add a mask of 0 and -inf to y, "
            "and turn one of 1 and 0 into mask != 0."
        )
    try:
        jnp.broadcast_shapes(mask.shape, y.shape)
    except ValueError as error:
        raise ValueError(
            f"where has shape {mask.shape}, which does not broadcast to y, of shape {y.shape}."
        ) from error
    return mask


def along_axes(
    on_rows: OnRows, polytope: AbstractPolytope, y: Point, axes: Axes, where: Array | None
) -> tuple[Point, Array]:
    """`on_rows(y, where)` with the vectors' axis last, and a blank in each entry left out."""
    if where is not None:
        shape = jnp.broadcast_shapes(y.shape, where.shape)
        axes = axes and tuple(axis + len(shape) - y.ndim for axis in axes)
        y, where = jnp.broadcast_to(y, shape), jnp.broadcast_to(where, shape)
    if axes is None:
        return _masked(on_rows, polytope, y, where)

    last = tuple(range(-len(axes), 0))
    moved = jnp.moveaxis(y, axes, last).shape
    split = len(moved) - len(axes)

    def to_rows(array: Array) -> Array:
        return jnp.moveaxis(array, axes, last).reshape(*moved[:split], math.prod(moved[split:]))

    x, status = _masked(on_rows, polytope, to_rows(y), None if where is None else to_rows(where))
    return jnp.moveaxis(x.reshape(moved), last, axes), status


def _masked(
    on_rows: OnRows, polytope: AbstractPolytope, y: Point, where: Array | None
) -> tuple[Point, Array]:
    if where is None:
        return on_rows(y, None)
    polytope._batch_shape(y, "y")
    y = y if is_floating(y) else y.astype(result_dtype(polytope))
    # A row with nothing left is projected whole, from 0, so that no NaN arises.
    is_empty = ~jnp.any(where, -1, keepdims=True)
    blank = jnp.where(is_empty, 0, jnp.asarray(polytope._blank, y.dtype))
    x, status = on_rows(jnp.where(where, y, blank), where | is_empty)
    status = jnp.where(is_empty[..., 0], as_status(Status.SUCCESS), status)
    return jnp.where(where | ~succeeded(status)[..., None], x, 0), status
