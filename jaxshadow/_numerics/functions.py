"""Passing users' functions and arguments through transformations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxshadow._numerics import sharding
from jaxshadow._numerics.algebra import is_floating
from jaxshadow._numerics.record import Record, static


class _Identity:
    """Lets an unhashable object be static."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


class Packed(Record):
    """Any pytree, as an argument of `jit`: its numbers are traced, and the rest is static."""

    numbers: list[Any]
    rest: tuple[Any, ...] = static()
    structure: Any = static()

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.numbers = [leaf if _is_numeric(leaf) else None for leaf in leaves]
        self.rest = tuple(None if _is_numeric(leaf) else _hashable(leaf) for leaf in leaves)

    def unpack(self) -> Any:
        rest = (leaf.value if isinstance(leaf, _Identity) else leaf for leaf in self.rest)
        pairs = zip(self.numbers, rest, strict=True)
        return jax.tree.unflatten(self.structure, [a if b is None else b for a, b in pairs])


class Closed(Record):
    """A function of one array, traced once. All that it closed over has become its leaves."""

    constants: list[Any]
    program: Any = static()

    def __init__(self, function: Callable[[Array], Array], example: Array) -> None:
        with jax.default_matmul_precision("highest"):
            traced = jax.make_jaxpr(function)(example)
        self.constants = list(traced.consts)
        self.program = traced.jaxpr

    def __call__(self, x: Array) -> Array:
        return sharding.evaluate(self.program, self.constants, x)


def call(function: Callable[..., Any], name: str, point: Any, args: tuple[Any, ...] = ()) -> Any:
    """Call a user's function. If it fails, say what it was given, which its own error cannot."""
    try:
        return function(point, *args)
    except (TypeError, ValueError, IndexError) as error:
        shape, shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), (point, args))
        advice = "Check for a transposed matrix, or an argument that is missing from args."
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            advice = "They are traced, as under jit: use jax.numpy, and jnp.where for a branch."
        elif isinstance(point, Array) and point.ndim == 0:
            advice = "Scalar bounds make a scalar point: pass an x0 of the shape that you mean."
        error.add_note(
            f"{name} was called with a point of shape {shape} and args of shapes {shapes}. {advice}"
        )
        raise


def real_result(value: Any, name: str, x: Array) -> Array:
    """What a user's function returned, as a scalar in the dtype of its point."""
    if not isinstance(value, Array | int | float) and not is_floating(value):
        raise TypeError(
            f"{name} must return one real number, but returned a {type(value).__name__}."
        )
    value = jnp.asarray(value)
    if value.shape != ():
        raise ValueError(
            f"{name} must return a scalar, of shape (), but returned shape {value.shape}. "
            "Reduce it with jnp.sum, or use jax.vmap(solve) for separate problems."
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return a real number, but returned dtype {value.dtype}.")
    return value.astype(x.dtype)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, Array | int | float) and not isinstance(leaf, bool)


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _Identity(leaf)
    return leaf
