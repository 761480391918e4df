"""Steps on {x ≥ 0, x₁ + … + xₙ₋₁ + M·xₙ ≤ 1}, whose pyramidal width shrinks as n or M grows."""

import numpy as np
import scipy.linalg

import jaxshadow as js
from benchmarks.paper.experiments import ACCELERATED, PUBLISHED

SIZES = (8, 16, 32, 64)
SCALES = (1, 30)
SEEDS = 3
GAP = 1e-9
MAX_STEPS = 200_000


def planted(n, scale, seed):
    """A quadratic of condition number 10, least inside a face of half the dimension.

    The face holds the origin and the short edge, so it is as thin as the set.
    """
    random = np.random.default_rng([n, seed])
    rotation = np.linalg.qr(random.standard_normal((n, n)))[0]
    Q = rotation * np.linspace(1, 10, n) @ rotation.T
    weights = np.r_[np.ones(n - 1), scale]
    is_used = np.arange(n) >= n // 2
    optimum = is_used * random.uniform(0.5, 1, n) / weights / (is_used.sum() + 1)
    multipliers = ~is_used * random.uniform(0.5, 1, n) / n
    return Q, multipliers - Q @ optimum, weights, optimum


def steps(n, scale, seed, size=SIZES[-1]):
    """The steps of each solver from the first vertex; `inf` for one that does not arrive."""
    Q, c, weights, _ = planted(n, scale, seed)
    # Entries that a positive cost keeps at 0 bring all problems to one size, and so to one compile.
    spare = size - n
    Q = scipy.linalg.block_diag(Q, np.zeros((spare, spare)))
    c, weights = np.r_[c, np.full(spare, 100.0)], np.r_[weights, np.ones(spare)]
    options = dict(tol=GAP, max_steps=MAX_STEPS)

    # Away steps are the same in any affine coordinates, and the weights of the vertices are cheap.
    vertices = np.c_[np.diag(1 / weights), np.zeros(size)]
    results = {
        "Away steps": js.solve(
            js.Quadratic(vertices.T @ Q @ vertices, c @ vertices),
            js.Simplex(size + 1),
            np.eye(size + 1)[0],
            solver=js.AwayFrankWolfe(),
            **options,
        )
    }
    polytope = js.Polytope(A_ub=weights[None], b_ub=[1.0], lower=np.zeros(size))
    published = js.ShadowCG(accelerate=False, lipschitz=10.0)
    for name, solver in [(PUBLISHED, published), (ACCELERATED, js.ShadowCG())]:
        results[name] = js.solve(
            js.Quadratic(Q, c), polytope, vertices[:, 0], solver=solver, **options
        )
    return {name: int(one.steps) if one.success else np.inf for name, one in results.items()}


def median_steps():
    """For each solver and M, the median over the seeds at each size."""
    medians = {}
    for scale in SCALES:
        for n in SIZES:
            runs = [steps(n, scale, seed) for seed in range(SEEDS)]
            for name in runs[0]:
                medians.setdefault((name, scale), []).append(np.median([run[name] for run in runs]))
    return medians
