"""What the conformance test needs to know of a set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Case(NamedTuple):
    name: str
    data: dict
    """The set's numbers. Derivatives are checked in all of them."""
    build: Callable
    """`build(**data)` is the set. The data may be traced."""
    describe: Callable
    """`describe(**data)` is the same set as `reference.Constraints`, from NumPy data."""
    template: object
    """A point's shape, or a dict of them."""
    perturb: Callable | None = None
    """`perturb(rng)` is a direction for the data that keeps the set valid. Any, by default."""

    def __repr__(self):
        return self.name

    def arrays(self, dtype):
        return {key: jnp.asarray(value, dtype) for key, value in self.data.items()}

    def polytope(self, dtype):
        return self.build(**self.arrays(dtype))

    @property
    def constraints(self):
        return self.describe(**{key: np.asarray(value, float) for key, value in self.data.items()})

    def point(self, flat):
        """The set's point for a flat vector."""
        if not isinstance(self.template, dict):
            return flat.reshape(self.template)
        keys = sorted(self.template)
        ends = np.cumsum([np.prod(self.template[key], dtype=int) for key in keys])[:-1]
        pieces = zip(keys, jnp.split(flat, ends), strict=True)
        return {key: piece.reshape(self.template[key]) for key, piece in pieces}


def flat(point):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(point)])
