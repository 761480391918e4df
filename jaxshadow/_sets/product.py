"""A pytree of sets, for a pytree of points."""

import os.path
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from jaxshadow._numerics.inputs import is_list_of_numbers
from jaxshadow._sets.base import AbstractPolytope, require_polytope
from jaxshadow._sets.box import Box
from jaxshadow._sets.concatenation import Concatenation
from jaxshadow._sets.layout import Point
from jaxshadow._sets.stack import Stack

_INFINITY = np.float32(np.inf)  # Narrow, so that a float32 program stays free of float64.


class Product(AbstractPolytope):
    """The pytrees whose parts each lie in their own set.

    Choose it for a model's parameters, or any point whose parts no constraint couples; for parts
    that are coupled, use `Constraints`. Leading axes that all arrays share are a batch.

    Args:
        tree: a pytree of sets, which is a prefix of the points. A set applies to every array below
            it, and to each row of an array with extra leading axes. `None` leaves a subtree free.

    >>> sets = js.Product({"mix": js.Simplex(2), "bias": None})
    >>> x = js.project(sets, {"mix": jnp.array([2.0, 0.0]), "bias": jnp.array(-3.0)})
    >>> x["mix"].tolist(), float(x["bias"])
    ([1.0, 0.0], -3.0)
    """

    tree: Any

    def __init__(self, tree: Any) -> None:
        parts = jax.tree.leaves_with_path(tree, is_leaf=is_part)
        if not parts:
            raise ValueError("tree is empty: a Product needs at least one set, or None.")
        for path, part in parts:
            if part is not None:
                require_polytope(part, f"tree{jax.tree_util.keystr(path)}")
        self.tree = tree

    def _map(
        self, visit: Callable[[AbstractPolytope, Any, str], Any], point: Any, name: str
    ) -> Any:
        """Replace each array in a point, or point of a nested product, by `visit` of it."""

        def on_part(path: Any, part: AbstractPolytope | None, subtree: Any) -> Any:
            label = name + jax.tree_util.keystr(path)
            part = Box(-_INFINITY, _INFINITY) if part is None else part
            if not part._holds_arrays:
                return visit(part, subtree, label)
            return jax.tree.map_with_path(
                lambda below, leaf: visit(part, leaf, label + jax.tree_util.keystr(below)),
                subtree,
                is_leaf=is_list_of_numbers,
            )

        structure: Any = jax.tree.structure(self.tree, is_leaf=is_part)
        try:
            structure.flatten_up_to(point)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} has the structure {jax.tree.structure(point)}, but the sets, "
                f"{structure}, must be a prefix of it. Use None for a part that is free."
            ) from error
        return jax.tree.map_with_path(on_part, self.tree, point, is_leaf=is_part)

    @property
    def _holds_arrays(self) -> bool:
        return False

    def _as_point(self, value: Any, name: str) -> Point:
        return self._map(lambda part, leaf, label: part._as_point(leaf, label), value, name)

    def _zeros(self) -> Point:
        def zeros(part: AbstractPolytope | None) -> Point:
            if part is None:
                raise ValueError(
                    "x0 is needed: a None in a Product does not say what shape it has."
                )
            return part._zeros()

        return jax.tree.map(zeros, self.tree, is_leaf=is_part)

    def _batch_shape(self, point: Point, name: str) -> tuple[int, ...]:
        shapes: list[Any] = []
        self._map(lambda part, *leaf: shapes.append(part._batch_shape(*leaf)), point, name)
        return tuple(os.path.commonprefix(shapes))

    def _fit(self, point: Point, name: str) -> AbstractPolytope:
        parts: list[AbstractPolytope] = []
        self._map(lambda *visit: parts.append(_cover(*visit)), point, name)
        return Concatenation(tuple(parts))

    def _needs_a_point(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "A Product's points are pytrees, so it has no single shape and no primitives of its "
            "own. Use its public methods, or those of its parts."
        )

    # Entry points call the primitives on what `_fit` returns.
    shape = property(_needs_a_point)  # type: ignore[assignment]
    best_vertex = find_face = onto_face = face_at = onto_cone = room = excess = _needs_a_point


def _cover(part: AbstractPolytope, point: Array, name: str) -> AbstractPolytope:
    """The set for an array that may have extra leading axes."""
    if isinstance(part, Box) or not part._holds_arrays:
        return part._fit(point, name)
    for count in reversed(part._batch_shape(point, name)):
        part = Stack(part, count)
    return part._fit(point, name)


def as_prefix(sets: Any) -> Any:
    """A `Product` as its pytree of sets. Anything else is such a pytree already."""
    return as_prefix(sets.tree) if isinstance(sets, Product) else sets


def is_part(node: Any) -> bool:
    return node is None or isinstance(node, AbstractPolytope)
