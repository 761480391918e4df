"""A point as a convex combination of atoms, in a buffer of fixed size.

An atom is a vertex, the start, or the mean of two atoms that were merged to make room.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, matmul, max_norm, probe

_DEFAULT_BUFFER = 2**24  # The default buffer holds at most this many numbers...
_FEWEST_ATOMS = 16  # ...unless that is fewer atoms than this.
_BLOCK = 32  # Atoms are read in blocks, so that the unused end of the buffer costs nothing.


class Away(NamedTuple):
    """The atom with the largest ⟨gradient, ·⟩, and the rest of the combination."""

    slot: Array
    atom: Array
    weight: Array
    rest: Array
    """The mean of the other atoms, or this atom if it is the only one."""
    rest_weight: Array


class VertexBuffer(NamedTuple):
    atoms: Array
    """One flattened atom in each row."""
    weights: Array
    """0 marks a free slot."""
    keys: Array
    """Each atom's product with a fixed vector, which finds a repeat without reading the atoms."""

    @classmethod
    def of(cls, start: Array, capacity: int | None) -> "VertexBuffer":
        if capacity is None:
            affordable = max(_DEFAULT_BUFFER // max(start.size, 1), _FEWEST_ATOMS)
            capacity = min(2 * start.size + 64, affordable)
        numbers = jnp.zeros(capacity, start.dtype)
        empty = cls(jnp.zeros((capacity, start.size), start.dtype), numbers, numbers)
        return empty._put(jnp.int32(0), start.ravel(), jnp.ones((), start.dtype))

    def away(self, gradient: Array) -> Away:
        def score(first: Array, block: Array, scores: Array) -> Array:
            return lax.dynamic_update_slice(scores, matmul(block, gradient.ravel()), (first,))

        scores = self._fold(score, jnp.zeros_like(self.weights))
        slot = jnp.argmax(jnp.where(self.weights > 0, scores, -jnp.inf))
        others = self.weights.at[slot].set(0)

        def gather(first: Array, block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            # The last block may overlap the one before it, so each weight is spent when it is used.
            total, unspent = sums
            shares = lax.dynamic_slice(unspent, (first,), (len(block),))
            unspent = lax.dynamic_update_slice(unspent, jnp.zeros_like(shares), (first,))
            return total + matmul(shares, block), unspent

        # Summing afresh, rather than taking the atom out of x, keeps zeros exact and stops drift.
        total, _ = self._fold(gather, (jnp.zeros_like(gradient.ravel()), others))
        atom, rest_weight = self.atoms[slot], jnp.sum(others)
        rest = divide(total, rest_weight, atom).reshape(gradient.shape)
        return Away(slot, atom.reshape(gradient.shape), self.weights[slot], rest, rest_weight)

    def add(self, vertex: Array, weight: Array) -> "VertexBuffer":
        """Give weight to a vertex. If it needs a slot and none is free, the lightest two merge."""
        vertex = vertex.ravel()
        held = self.weights > 0
        twin = jnp.argmin(jnp.where(held, jnp.abs(self.keys - _key(vertex)), jnp.inf))
        distance = max_norm(self.atoms[twin] - vertex)
        is_repeat = held[twin] & (
            distance <= tolerances.accumulated(vertex.dtype) * max_norm(vertex)
        )
        is_new = ~is_repeat & (weight > 0)

        # Free slots weigh 0, so the lightest is the first free one, and its merger changes nothing.
        lightest = jnp.argmin(self.weights)
        second = jnp.argmin(self.weights.at[lightest].set(jnp.inf))
        joint = self.weights[lightest] + self.weights[second]
        share = divide(self.weights[lightest], joint)
        merged = self.atoms[second] + share * (self.atoms[lightest] - self.atoms[second])

        slots = jnp.where(is_new, jnp.stack([second, lightest]), len(self.weights))
        buffer = self._put(slots, jnp.stack([merged, vertex]), jnp.stack([joint, weight]))
        return buffer._replace(weights=buffer.weights.at[twin].add(jnp.where(is_new, 0, weight)))

    def _put(self, slots: Array, atoms: Array, weights: Array) -> "VertexBuffer":
        """Overwrite slots. One past the end stands for none."""
        return VertexBuffer(
            self.atoms.at[slots].set(atoms, mode="drop"),
            self.weights.at[slots].set(weights, mode="drop"),
            self.keys.at[slots].set(_key(atoms), mode="drop"),
        )

    def _fold(
        self, visit: Callable[[Array, Array, control.State], control.State], start: control.State
    ) -> control.State:
        """Apply `visit(first slot, atoms, state)` to each block up to the last slot in use."""
        capacity = len(self.weights)
        size = min(_BLOCK, capacity)
        last = jnp.max(jnp.where(self.weights > 0, jnp.arange(capacity, dtype=jnp.int32), 0))

        def on_block(index: Array, state: control.State) -> control.State:
            first = jnp.minimum(index * size, capacity - size)
            return visit(first, lax.dynamic_slice_in_dim(self.atoms, first, size), state)

        return control.fori_loop(jnp.int32(0), last // size + 1, on_block, start)


def _key(atoms: Array) -> Array:
    return matmul(atoms, probe(jnp.zeros(atoms.shape[-1], atoms.dtype)))
