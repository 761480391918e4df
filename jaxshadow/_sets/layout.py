"""From points as users hold them (pytrees, batches, any dtype) to the arrays that sets work on."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import cast, is_floating
from jaxshadow._numerics.inputs import result_dtype, working_dtype
from jaxshadow._numerics.sharding import automatic

Point = Any
"""An array, or for a `Product` a pytree of arrays."""


class Arrangeable(Protocol):
    def _batch_shape(self, point: Point, name: str) -> tuple[int, ...]: ...

    def _fit(self, point: Point, name: str) -> Any: ...


class Layout(NamedTuple):
    """A set whose points are single arrays of the working dtype, and the way there and back."""

    polytope: Any
    template: Point
    """The shape and result dtype of each leaf of one point."""
    dtype: np.dtype

    @property
    def stored_epsilon(self) -> float:
        """The rounding of the narrowest dtype that users hold a point in."""
        return max(tolerances.epsilon(leaf.dtype) for leaf in jax.tree.leaves(self.template))

    def pack(self, point: Point) -> Array:
        leaves = [leaf.astype(self.dtype) for leaf in jax.tree.leaves(point)]
        if len(leaves) == 1:
            return leaves[0].reshape(self.polytope.shape)
        return jnp.concatenate([leaf.ravel() for leaf in leaves])

    def split(self, array: Array) -> Point:
        """Undo `pack`, but keep the working dtype. Leading axes are kept too."""
        batch = array.shape[: array.ndim - len(self.polytope.shape)]
        leaves, structure = jax.tree.flatten(self.template)
        if len(leaves) == 1:
            return jax.tree.unflatten(structure, [array.reshape(batch + leaves[0].shape)])
        pieces = jnp.split(array, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
        shaped = [p.reshape(batch + leaf.shape) for p, leaf in zip(pieces, leaves, strict=True)]
        return jax.tree.unflatten(structure, shaped)

    def unpack(self, array: Array) -> Point:
        return jax.tree.map(
            lambda piece, leaf: piece.astype(leaf.dtype), self.split(array), self.template
        )


def arrange(polytope: Arrangeable, point: Point, name: str, *others: Any) -> Layout:
    """The layout for one point. If it has no floating dtype, `others` or the set decide."""
    fallback = result_dtype(point, *others, polytope)

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        decided = is_floating(leaf) and not jax.typeof(leaf).weak_type
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype if decided else fallback)

    dtype = working_dtype(fallback)
    # Fitting may broadcast the set's numbers, and may add some.
    fitted = cast(cast(polytope, dtype)._fit(point, name), dtype)
    return Layout(fitted, jax.tree.map(describe, point), dtype)


def map_rows(compute: Callable[..., Any], polytope: Arrangeable, **points: Point) -> Any:
    """Call `compute(layout, *arrays)` for each row of the points, whose batch axes broadcast.

    The set is not batched, so work that depends on it alone is done once.
    """

    def on_arrays(polytope: Arrangeable, values: list[Point]) -> Any:
        return _map_rows(compute, polytope, dict(zip(points, values, strict=True)))

    return automatic(on_arrays, polytope, list(points.values()), like=points)


def _map_rows(compute: Callable[..., Any], polytope: Arrangeable, points: dict[str, Point]) -> Any:
    batches = {name: polytope._batch_shape(point, name) for name, point in points.items()}
    _require_alike(points, batches)
    batch = jnp.broadcast_shapes(*batches.values())

    def flatten_batch(name: str) -> Point:
        def flatten(leaf: Array) -> Array:
            row = leaf.shape[len(batches[name]) :]
            return jnp.broadcast_to(leaf, batch + row).reshape((math.prod(batch), *row))

        return jax.tree.map(flatten, points[name])

    def on_row(*rows: Point) -> Any:
        layout = arrange(polytope, rows[0], next(iter(points)), rows[1:])
        return compute(layout, *map(layout.pack, rows))

    if not batch:
        return on_row(*points.values())
    results = jax.vmap(on_row)(*map(flatten_batch, points))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)


def _require_alike(points: dict[str, Point], batches: dict[str, tuple[int, ...]]) -> None:
    rows = [
        (
            jax.tree.structure(point),
            [leaf.shape[len(batches[name]) :] for leaf in jax.tree.leaves(point)],
        )
        for name, point in points.items()
    ]
    try:
        jnp.broadcast_shapes(*batches.values())
        alike = all(row == rows[0] for row in rows)
    except ValueError:
        alike = False
    if not alike:
        shapes = (f"{name} has shape {jax.tree.map(jnp.shape, p)}" for name, p in points.items())
        raise ValueError(f"The shapes do not fit together: {', but '.join(shapes)}.")
