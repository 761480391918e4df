"""What the two Flax modules share: the names under which a set's numbers are stored."""

import importlib
from collections.abc import Collection

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics.algebra import is_floating
from jaxshadow._sets.base import AbstractPolytope, require_polytope

Trainable = bool | str | Collection[str]


def require_flax(name: str) -> None:
    try:
        importlib.import_module("flax")
    except ImportError as error:
        raise ImportError(
            f"{name} needs Flax, which could not be imported. Run `pip install flax`, or "
            '`pip install ".[flax]"` in a clone of jaxshadow.'
        ) from error


def named_leaves(polytope: AbstractPolytope | None) -> dict[str, Array]:
    """A set's leaves in their order, each under its path: `radius`, or `tree.mix.radius`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(polytope)
    }


def trainable_names(polytope: AbstractPolytope | None, trainable: Trainable) -> list[str]:
    """The leaves to train. A short name stands for every path that ends in it."""
    if polytope is None:
        if trainable:
            raise ValueError("trainable needs a set to start from: pass polytope as well.")
        return []
    require_polytope(polytope)
    names = [
        name for name, leaf in named_leaves(polytope).items() if is_floating(leaf) and leaf.size
    ]
    if isinstance(trainable, bool):
        return names if trainable else []
    chosen = set()
    for wanted in [trainable] if isinstance(trainable, str) else trainable:
        matches = {name for name in names if f".{name}".endswith(f".{wanted}")}
        if not matches:
            raise ValueError(
                f"trainable names {wanted!r}, but this {type(polytope).__name__} has the "
                f"numbers {names}."
            )
        chosen |= matches
    return [name for name in names if name in chosen]


def own_copy(leaf: Array) -> Array:
    """A copy with a firm dtype: an update then changes no type, and may donate the buffer."""
    return jnp.array(leaf, leaf.dtype)


def choose_set(given: AbstractPolytope | None, own: AbstractPolytope | None) -> AbstractPolytope:
    if given is not None:
        return given
    if own is None:
        raise ValueError(
            "This Projection has no set. Give one to its constructor, or call it as "
            "module(y, polytope)."
        )
    return own
