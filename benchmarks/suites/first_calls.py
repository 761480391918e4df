"""The first call of a program, in a fresh process and less a warm call, beside qpax's.

That is the time to trace and compile it, which follows the number of its kernels and loops.
"""

import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxshadow as js
from benchmarks import problems
from benchmarks.harness import Table, isolated

RUNS = 3


def our_projection(E, G, h, y, f):
    return js.projection_layer(js.Polytope(G, h, E, f), y)


def our_solve(Q, c, E, f, G, h):
    return js.solve(js.Quadratic(Q, c), js.Polytope(G, h, E, f))


def our_point(*program):
    return our_solve(*program).x


def qpax_point(*program):
    import qpax

    return qpax.solve_qp_primal(*program)


def qpax_projection(E, G, h, y, f):
    return qpax_point(jnp.eye(len(y)), -y, E, f, G, h)


def qpax_solve(*program):
    import qpax

    return qpax.solve_qp(*program)


def layer_gradient(project, data):
    def loss(y, f, E, G, h):
        return jnp.sum(jax.vmap(project, (None, None, None, 0, 0))(E, G, h, y, f) ** 2)

    return jax.jit(jax.grad(loss)), (data.points, data.f, data.E, data.G, data.h)


def portfolios(count=16, n=20, seed=0):
    """Long-only portfolios with ten more limits: 31 rows, and a row of returns for each."""
    rng = np.random.default_rng(seed)
    factors, exposures = rng.standard_normal((n, n)), rng.random((10, n))
    G, h = np.r_[-np.eye(n), exposures], np.r_[np.zeros(n), exposures.mean(axis=1) + 0.05]
    Q = factors @ factors.T / n + 0.1 * np.eye(n)
    return Q, rng.standard_normal((count, n)), np.ones((1, n)), np.ones(1), G, h


def solve_gradient(point):
    def loss(Q, c, *constraints):
        return jnp.sum(jax.vmap(lambda c: point(Q, c, *constraints))(c) ** 2)

    return jax.jit(jax.grad(loss, argnums=1)), portfolios()


def eager(solve):
    Q, c, *constraints = portfolios()
    return solve, (Q, c[0], *constraints)


PROGRAMS = {
    "Gradient of a layer: 50 points, 2 variables, 4 rows": (
        lambda project: layer_gradient(project, problems.tall_layer(50, 2, 4)),
        our_projection,
        qpax_projection,
    ),
    "Gradient of `layer`": (
        lambda project: layer_gradient(project, problems.layer()),
        our_projection,
        qpax_projection,
    ),
    "`grad(vmap(solve))`: 20 variables, 31 rows": (solve_gradient, our_point, qpax_point),
    "One eager `solve` of that, with its whole result": (eager, our_solve, qpax_solve),
}


def first_and_warm(name, is_ours, settings=()):
    import qpax  # noqa: F401

    for setting in settings:
        jax.config.update(*setting)
    build, ours, theirs = PROGRAMS[name]
    function, arguments = build(ours if is_ours else theirs)
    arguments = jax.device_put(arguments)
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    times = []
    for _ in range(4):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return times[0] - min(times), min(times)


def main():
    rows = []
    for name in PROGRAMS:
        pairs = [
            [isolated(first_and_warm, name, is_ours) for is_ours in (True, False)]
            for _ in range(RUNS)
        ]
        (ours, warm), (theirs, _) = np.median(pairs, axis=0)
        with tempfile.TemporaryDirectory() as folder:
            cache = [("jax_compilation_cache_dir", folder)]
            _, (cached, _) = (isolated(first_and_warm, name, True, cache) for _ in range(2))
        rough = isolated(first_and_warm, name, True, [("jax_disable_most_optimizations", True)])
        others = f"{cached:.1f} s", f"{rough[0]:.1f} s ({rough[1] / warm:.1f}×)"
        rows.append([name, f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.1f}×", *others])
    header = ["Program", "jaxshadow", "qpax", "Ratio", "From JAX's cache", "Unoptimized"]
    yield Table("first-calls", header, rows)
