"""`solve` with default settings on Maros and Mészáros's problems, beside three QP solvers."""

import time

import jax
import numpy as np
import scipy.sparse

import jaxshadow as js
from benchmarks import problems
from benchmarks.harness import Table, isolated, milliseconds

ACCURACY = 1e-6


def with_jaxshadow(problem):
    def solve(Q, c, constraints):
        result = js.solve(js.Quadratic(Q, c), js.Polytope(**constraints))
        return result.x, result.success

    data = jax.device_put((problem.Q, problem.c, problem.constraints))
    compiled = jax.jit(solve).lower(*data).compile()

    def run():
        x, success = compiled(*data)
        return np.asarray(x), bool(success)

    return run


def with_piqp(problem):
    import piqp

    G, h, A, b, lower, upper = map(np.asfortranarray, problem.constraints.values())

    def run():
        solver = piqp.DenseSolver()
        solver.setup(np.asfortranarray(problem.Q), problem.c, A, b, G, None, h, lower, upper)
        status = solver.solve()
        return solver.result.x.copy(), status == piqp.PIQP_SOLVED

    return run


def with_clarabel(problem):
    import clarabel

    G, h, A, b, lower, upper = problem.constraints.values()
    identity = np.eye(len(lower))
    rows, limits = np.vstack([A, G, -identity, identity]), np.r_[b, h, -lower, upper]
    rows, limits = scipy.sparse.csc_array(rows[limits < np.inf]), limits[limits < np.inf]
    Q = scipy.sparse.csc_array(np.triu(problem.Q))
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(limits) - len(b))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False

    def run():
        solution = clarabel.DefaultSolver(Q, problem.c, rows, limits, cones, settings).solve()
        return np.array(solution.x), solution.status == clarabel.SolverStatus.Solved

    return run


def with_daqp(problem):
    import daqp

    G, h, A, b, lower, upper = problem.constraints.values()
    high, low = np.r_[upper, h, b], np.r_[lower, np.full(len(h), -np.inf), b]
    equality = 5
    sense = np.r_[np.zeros(len(upper) + len(h)), np.full(len(b), equality)].astype(np.intc)
    rows, Q = np.vstack([G, A]), np.ascontiguousarray(problem.Q)

    def run():
        x, _, flag, _ = daqp.solve(Q, problem.c, rows, high, low, sense.copy())
        return x, flag > 0

    return run


SOLVERS = {
    "jaxshadow": with_jaxshadow,
    "PIQP": with_piqp,
    "Clarabel": with_clarabel,
    "DAQP": with_daqp,
}


def error(problem, x):
    """The larger of the relative error in the objective and the violation of the given rows."""
    G, h, A, b, lower, upper = problem.constraints.values()
    value = x @ problem.Q @ x / 2 + problem.c @ x
    missed = abs(value - problem.optimum) / max(abs(problem.optimum), 1)
    return np.max(np.r_[missed, G @ x - h, abs(A @ x - b), lower - x, x - upper])


def attempt(solver, names):
    outcomes = {}
    for name in names:
        problem = problems.maros_meszaros(name)
        run, times = SOLVERS[solver](problem), []
        while len(times) < 3 and sum(times) < 0.3:
            start = time.perf_counter()
            x, claimed = run()
            times.append(time.perf_counter() - start)
        accurate = error(problem, x) <= ACCURACY
        outcomes[name] = (
            "failed" if not claimed else "solved" if accurate else "wrong",
            min(times),
        )
        jax.clear_caches()
    return outcomes


def main():
    if not problems.MAROS_MESZAROS.exists():
        print(f"Skipping: there is no {problems.MAROS_MESZAROS}")
        return
    names = list(problems.maros_meszaros_optima())
    results = {solver: isolated(attempt, solver, names, timeout=1500) for solver in SOLVERS}
    results = {solver: outcomes for solver, outcomes in results.items() if outcomes}

    def summary(solver, outcomes):
        verdicts, times = zip(*outcomes.values(), strict=True)
        counts = [verdicts.count(verdict) for verdict in ("solved", "wrong", "failed")]
        return [solver, *counts, milliseconds(np.median(times)), milliseconds(max(times))]

    header = ["Solver", "Solved", "Success, but inaccurate", "Failed", "Median time", "Longest"]
    yield Table("maros-meszaros", header, [summary(*item) for item in results.items()])

    def cell(verdict, seconds):
        return (
            milliseconds(seconds)
            + {"solved": "", "wrong": ", inaccurate", "failed": ", failed"}[verdict]
        )

    rows = [
        [
            name,
            len(problems.maros_meszaros(name).c),
            *(cell(*each[name]) for each in results.values()),
        ]
        for name in names
    ]
    yield Table("maros-meszaros-problems", ["Problem", "Variables", *results], rows)
