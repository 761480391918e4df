"""What a mask adds to the time of sparsemax, forward and backward, on attention scores."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxshadow as js
from benchmarks.harness import Table, milliseconds, warm_seconds

SHAPE = (4, 8, 128, 128)
ROUNDS = 5


def main():
    rng, length = np.random.default_rng(0), SHAPE[-1]
    scores, cotangent = jnp.asarray(rng.standard_normal((2, *SHAPE)), np.float32)
    causal = jnp.asarray(np.tri(length, dtype=bool))
    cases = {
        "none": (scores, None),
        "-inf": (jnp.where(causal, scores, -np.inf), None),
        "finfo.min": (jnp.where(causal, scores, np.finfo(np.float32).min), None),
        "where": (scores, causal),
    }

    @jax.jit
    def both_ways(polytope, cotangent, scores, where):
        x, pullback = jax.vjp(lambda y: js.projection_layer(polytope, y, where=where), scores)
        return x, pullback(cotangent)

    rows = []
    for polytope in js.Simplex(length), js.CappedSimplex(length, 1.0):
        # The cases take turns, so that a busy machine slows all alike.
        times = [
            [warm_seconds(both_ways, polytope, cotangent, *c, budget=0.1) for c in cases.values()]
            for _ in range(ROUNDS)
        ]
        plain, *masked = np.median(times, axis=0)
        ratios = (f"{seconds / plain:.2f}×" for seconds in masked)
        rows.append([f"`{type(polytope).__name__}`", milliseconds(plain), *ratios])
    return [Table("masks", ["Set", "Unmasked", "`-inf`", "`finfo.min`", "`where`"], rows)]
