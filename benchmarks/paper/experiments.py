"""Video co-localization and the lasso, solved by every solver."""

import time
from typing import NamedTuple

import jax
import numpy as np

import jaxshadow as js
from benchmarks import harness, problems

MAX_STEPS = 5_000
POWERS_OF_TEN = [float(f"1e{power}") for power in range(6, -13, -1)]
PUBLISHED, ACCELERATED = "Shadow-CG, published", "Shadow-CG, accelerated"


class Experiment(NamedTuple):
    name: str
    title: str
    objective: object
    polytope: js.AbstractPolytope
    start: np.ndarray
    lipschitz: float
    gaps: tuple
    """A coarse goal and a fine one."""


def video():
    data = problems.video()
    return Experiment(
        name="video",
        title="Video co-localization",
        objective=js.Quadratic(data.Q, data.c),
        polytope=js.Stack(js.Simplex(data.size), data.blocks),
        start=np.eye(data.size)[np.full(data.blocks, 9)],
        lipschitz=np.linalg.eigvalsh(data.Q)[-1],
        gaps=(1e-5, 1e-8),
    )


def lasso(lifted):
    """With x = u − v, the ℓ1 ball is the image of a simplex of twice the size."""
    data = problems.lasso(rows=50, columns=100, nonzeros=25)
    A = np.hstack([data.A, -data.A]) if lifted else data.A
    return Experiment(
        name="lasso-lifted" if lifted else "lasso-ball",
        title="Lasso, lifted to a simplex" if lifted else "Lasso on the ℓ1 ball",
        objective=js.LeastSquares(A, data.y),
        polytope=(js.Simplex if lifted else js.L1Ball)(A.shape[1], data.radius),
        start=data.radius * np.eye(A.shape[1])[0],
        lipschitz=2 * np.linalg.norm(A, 2) ** 2,
        gaps=(1e-2, 1e-6),
    )


def tracing_solvers(experiment, walk):
    options = dict(lipschitz=experiment.lipschitz, walk=walk)
    return {
        "Shadow-Walk": js.ShadowWalk(**options),
        PUBLISHED: js.ShadowCG(accelerate=False, **options),
        "Shadow-CG²": js.ShadowCG2(**options),
    }


def solvers(experiment):
    """Those that the paper gives L get the true L. The accelerated one is not told it."""
    return {
        "Frank-Wolfe": js.FrankWolfe(),
        "Away steps": js.AwayFrankWolfe(),
        "Pairwise steps": js.PairwiseFrankWolfe(),
        **({"DICG": js.DICG()} if experiment.polytope.is_standard_form else {}),
        "Projected gradient": js.ProjectedGradient(lipschitz=experiment.lipschitz),
        **tracing_solvers(experiment, walk=False),
        ACCELERATED: js.ShadowCG(),
    }


def compile_solve(experiment, solver):
    """The solve, with its history, as a function of the tolerance."""

    def solve(objective, polytope, start, solver, tol):
        options = dict(solver=solver, tol=tol, max_steps=MAX_STEPS, history=True)
        return js.solve(objective, polytope, start, **options)

    data = jax.device_put((experiment.objective, experiment.polytope, experiment.start, solver))
    compiled = jax.jit(solve).lower(*data, np.float64(0)).compile()
    return lambda tol: compiled(*data, np.float64(tol))


def steps_to(result, gap):
    """The first step with so small a gap, or None."""
    reached = np.flatnonzero(result.history.gap <= gap)
    return int(reached[0]) if len(reached) else None


class Run(NamedTuple):
    result: js.Result
    """Of the solve to the fine goal."""
    seconds: dict
    """For each gap that is reached, the time of a whole solve that stops there."""


def run(experiment, solver, gaps=POWERS_OF_TEN):
    """A compiled loop cannot read a clock, so each of the gaps is timed by a solve of its own."""
    solve = compile_solve(experiment, solver)
    result = jax.device_get(solve(experiment.gaps[1]))
    seconds = {
        gap: _seconds(solve, gap, budget=0.15 if gap in experiment.gaps else 0.02)
        for gap in gaps
        if gap >= experiment.gaps[1] and steps_to(result, gap)
    }
    return Run(result, seconds)


def _seconds(solve, gap, budget):
    """A solve that outlasts the budget is timed only once."""
    start = time.perf_counter()
    jax.block_until_ready(solve(gap))
    once = time.perf_counter() - start
    return once if once > budget else harness.warm_seconds(solve, gap, budget=budget)
