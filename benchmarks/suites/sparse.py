"""`SparsePolytope` on power grids, a long horizon and sparse QPs, beside three peers."""

import resource

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxshadow as js
from benchmarks import problems
from benchmarks.harness import Table, isolated, measure, megabytes, milliseconds, warm_seconds

LOAD_CASES = 32


def solve(objective, polytope):
    result = js.solve(objective, polytope)
    return result.x, result.success, result.steps


def ours(problem, dtype=np.float64):
    with jax.enable_x64(dtype is np.float64):
        objective = js.Quadratic(problem.Q, problem.c)
        timed = measure(solve, objective, js.SparsePolytope(**problem.constraints), budget=0.5)
    return timed, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def with_clarabel(problem, tolerance=None):
    """A function that sets the problem up and solves it, with the equalities' multipliers."""
    G, h, A, b, lower, upper = problem.constraints.values()
    identity = sp.eye_array(len(lower))
    rows, limits = sp.vstack([A, G, -identity, identity], format="csr"), np.r_[b, h, -lower, upper]
    rows, limits, Q = (
        rows[limits < np.inf].tocsc(),
        limits[limits < np.inf],
        sp.triu(problem.Q, 0, "csc"),
    )
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(limits) - len(b))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if tolerance:
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance

    def run():
        solution = clarabel.DefaultSolver(Q, problem.c, rows, limits, cones, settings).solve()
        return np.array(solution.x), np.array(solution.z[: len(b)])

    return run


def with_piqp(problem):
    import piqp

    G, h, A, b, lower, upper = problem.constraints.values()
    Q, G, A = map(sp.csc_matrix, (problem.Q, G, A))

    def run():
        solver = piqp.SparseSolver()
        solver.setup(Q, problem.c, A, b, G, None, h, lower, upper)
        solver.solve()
        return (solver.result.x.copy(),)

    return run


def peer(prepare, problem):
    run = prepare(problem)
    return run()[0], warm_seconds(run, budget=0.5)


def value(problem, x):
    x = np.asarray(x, float)
    return x @ (problem.Q @ x) / 2 + problem.c @ x


def outcome(problem, timed, least):
    """The relative error in the value, if the solve says that it succeeded."""
    x, success, _ = timed.output
    return f"{abs(value(problem, x) / least - 1):.0e}" if success else "no success"


def grids():
    rows, ratios = [], []
    for name in list(problems.GRID_COSTS)[3:]:
        grid = problems.grid(name)
        (timed, memory), (single, _) = isolated(ours, grid), ours(grid, np.float32)
        seconds = [isolated(peer, other, grid)[1] for other in (with_clarabel, with_piqp)]
        least = value(grid, with_clarabel(grid, 1e-11)()[0])
        ratios.append(timed.seconds / seconds[0])
        times = [*map(milliseconds, (timed.seconds, *seconds)), f"{ratios[-1]:.2f}×"]
        first = f"{timed.compile_seconds:.0f} s", megabytes(memory)
        errors = (outcome(grid, run, least) for run in (timed, single))
        rows.append([f"`{name}`", *times, *first, *errors])
    rows.append(["Geometric mean", "", "", "", f"{np.exp(np.log(ratios).mean()):.2f}×", *[""] * 4])
    header = [
        "Grid",
        "jaxshadow",
        "Clarabel",
        "PIQP",
        "Ratio to Clarabel",
        "Analysis and compiling",
    ]
    return Table("grids", [*header, "Peak memory", "Error", "In float32"], rows)


def our_layer(grid):
    def dispatch(b_eq):
        polytope = js.SparsePolytope(**grid.constraints | dict(b_eq=b_eq))
        return js.solve(js.Quadratic(grid.Q.diagonal(), grid.c), polytope).x

    return jax.vmap(dispatch)


def moreau_layer(grid):
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    *_, A, b, lower, upper = grid.constraints.values()
    x, b_eq = cvxpy.Variable(len(grid.c)), cvxpy.Parameter(len(b))
    low, high = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
    cost = grid.c @ x + (cvxpy.quad_form(x, grid.Q, assume_PSD=True) / 2 if grid.Q.nnz else 0)
    rules = [A @ x == b_eq, x[low] >= lower[low], x[high] <= upper[high]]
    layer = CvxpyLayer(cvxpy.Problem(cvxpy.Minimize(cost), rules), [b_eq], [x], solver="MOREAU")
    return lambda loads: layer(loads)[0]


def differentiate(name, contender):
    """The dispatch for each load case, and the gradient of its squared norm in the loads."""
    grid = problems.grid(name)
    b_eq, layer = grid.constraints["b_eq"], contender(grid)
    loads = b_eq * np.random.default_rng(0).uniform(0.9, 1, (LOAD_CASES, len(b_eq)))

    def forward_and_backward(loads):
        x, pullback = jax.vjp(layer, loads)
        return x, *pullback(2 * x)

    timed = measure(forward_and_backward, jnp.asarray(loads), budget=1)
    return timed.seconds / LOAD_CASES, np.array([value(grid, x) for x in timed.output[0]])


def load_cases():
    rows = []
    for name in ("case300_ieee", "case1354_pegase"):
        own, other = (isolated(differentiate, name, layer) for layer in (our_layer, moreau_layer))
        difference = np.abs(own[1] / other[1] - 1).max()
        times = map(milliseconds, (own[0], other[0]))
        rows.append([f"`{name}`", *times, f"{other[0] / own[0]:.1f}×", f"{difference:.0e}"])
    return Table("load-cases", ["Grid", "jaxshadow", "Moreau", "Speed-up", "Costs differ by"], rows)


def horizons():
    rows, runs = [], []
    for steps in (100, 1000):
        problem = problems.control_horizon(steps)
        (timed, _), (x, seconds) = ours(problem), isolated(peer, with_clarabel, problem)
        cells = milliseconds(timed.seconds), megabytes(timed.scratch_bytes), milliseconds(seconds)
        rows.append([f"{steps:,}", *cells, outcome(problem, timed, value(problem, x))])
        runs.append(np.array([timed.seconds, timed.scratch_bytes, seconds]))
    rows.append(["Growth", *(f"{growth:.1f}×" for growth in runs[1] / runs[0]), ""])
    return Table("horizons", ["Horizon", "jaxshadow", "Memory", "Clarabel", "Difference"], rows)


def quadratic_programs():
    rows = []
    for name in problems.maros_meszaros_optima(problems.SPARSE_MAROS_MESZAROS):
        problem = problems.sparse_maros_meszaros(name)
        (timed, _), (x, seconds) = ours(problem), peer(with_clarabel, problem)
        error = abs(value(problem, x) / problem.optimum - 1)
        own = milliseconds(timed.seconds), outcome(problem, timed, problem.optimum)
        rows.append([name, f"{len(problem.c):,}", *own, milliseconds(seconds), f"{error:.0e}"])
        jax.clear_caches()
    header = ["Problem", "Variables", "jaxshadow", "Its error", "Clarabel", "Its error"]
    return Table("sparse-programs", header, rows)


def main():
    yield horizons()
    if not problems.GRIDS.exists():
        print(f"Skipping the rest: there is no {problems.GRIDS}")
        return
    yield grids()
    yield load_cases()
    yield quadratic_programs()
