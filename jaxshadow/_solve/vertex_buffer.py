"""A point as a convex combination of atoms, in a buffer of fixed size.

An atom is a vertex, the start, or the mean of two atoms that were merged to make room.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, inner, matmul, max_norm, probe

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
        # One more slot takes each step's vertex, which may turn out to be a repeat.
        numbers = jnp.zeros(capacity + 1, start.dtype)
        empty = cls(jnp.zeros((capacity + 1, start.size), start.dtype), numbers, numbers)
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

    def admit(self, vertex: Array) -> tuple["VertexBuffer", Array]:
        """The same combination with a slot for a vertex, and that slot: its old one, if it is held.

        If no slot is free, the two lightest atoms merge.
        """
        vertex = vertex.ravel()
        # Free slots weigh 0, so the lightest is the first free one, and its merger changes nothing.
        lightest = jnp.argmin(self.weights)
        second = jnp.argmin(self.weights.at[lightest].set(jnp.inf))
        pair = jnp.stack([second, lightest])
        joint = jnp.sum(self.weights[pair])
        merged = matmul(divide(self.weights[pair], joint), self.atoms[pair])
        is_full = self.weights[lightest] > 0
        buffer = self._put(jnp.where(is_full, second, len(self.weights)), merged, joint)
        # Writing before any other read lets XLA update the buffer in place.
        buffer = buffer._put(lightest, vertex, jnp.zeros_like(joint))

        held = buffer.weights > 0
        twin = jnp.argmin(jnp.where(held, jnp.abs(buffer.keys - buffer.keys[lightest]), jnp.inf))
        close = tolerances.accumulated(vertex.dtype) * max_norm(vertex)
        return buffer, jnp.where(max_norm(buffer.atoms[twin] - vertex) <= close, twin, lightest)

    def _put(self, slot: Array, atom: Array, weight: Array) -> "VertexBuffer":
        """Overwrite a slot. One past the end stands for none."""
        return VertexBuffer(
            self.atoms.at[slot].set(atom, mode="drop"),
            self.weights.at[slot].set(weight, mode="drop"),
            self.keys.at[slot].set(inner(atom, probe(atom)), mode="drop"),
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
