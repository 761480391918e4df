"""`solve` on the simple sets beside FISTA, jaxopt and PIQP, to one Frank-Wolfe gap."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxshadow as js
from benchmarks import problems
from benchmarks.fista import fista
from benchmarks.harness import Table, isolated, measure, megabytes, milliseconds, warm_seconds

ROUNDS = 3  # Contenders take turns, and each keeps its best round, so that drift favours none.


def video():
    data = problems.video()
    shape = (data.blocks, data.size)

    def function(x, Q, c):
        return x.ravel() @ (Q @ x.ravel() / 2 + c)

    return SimpleNamespace(
        data=(data.Q, data.c),
        polytope=js.Stack(js.Simplex(data.size), data.blocks),
        objective=js.Quadratic,
        function=function,
        gradient=lambda x, Q, c: (Q @ x.ravel() + c).reshape(shape),
        project=jax.vmap(optax.projections.projection_simplex),
        gap=lambda x, gradient: (x * gradient).sum() - gradient.min(axis=1).sum(),
        start=np.full(shape, 1 / data.size),
        lipschitz=lambda: np.linalg.eigvalsh(data.Q)[-1],
        tol=1e-8,
    )


def lasso(*size):
    data = problems.lasso(*size)
    return SimpleNamespace(
        data=(data.A, data.y),
        polytope=js.L1Ball(data.A.shape[1], data.radius),
        objective=js.LeastSquares,
        function=lambda x, A, y: jnp.sum((A @ x - y) ** 2),
        gradient=lambda x, A, y: 2 * (A @ x - y) @ A,
        project=lambda x: optax.projections.projection_l1_ball(x, data.radius),
        gap=lambda x, gradient: x @ gradient + data.radius * abs(gradient).max(),
        start=np.zeros(data.A.shape[1]),
        lipschitz=lambda: 2 * np.linalg.eigvalsh(data.A @ data.A.T)[-1],
        tol=1e-8 * data.y @ data.y,
    )


PROBLEMS = {
    "video": video,
    "lasso 200 × 500": lasso,
    "lasso 2,000 × 10,000": functools.partial(lasso, 2000, 10000, 200),
}


def contenders(problem):
    """Each is a function of the data that returns x and its number of gradients."""
    lipschitz = problem.lipschitz()

    def baseline(*data, frugal):
        return fista(
            lambda x: problem.gradient(x, *data),
            problem.project,
            problem.gap,
            jnp.asarray(problem.start),
            lipschitz,
            problem.tol,
            frugal=frugal,
        )

    def ours(fun, args):
        result = js.solve(fun, problem.polytope, args=args, tol=problem.tol)
        return result.x, result.counts.gradients, result.gap, result.residual, result.status

    return {
        "FISTA": functools.partial(baseline, frugal=False),
        "FISTA, frugal": functools.partial(baseline, frugal=True),
        f"jaxshadow, `{problem.objective.__name__}`": lambda *data: ours(
            problem.objective(*data), ()
        ),
        "jaxshadow, plain function": lambda *data: ours(problem.function, data),
    }


def compare(name):
    problem = PROBLEMS[name]()
    data = jax.device_put(problem.data)
    functions = {label: jax.jit(function) for label, function in contenders(problem).items()}
    first = {label: measure(function, *data, budget=0) for label, function in functions.items()}
    rounds = [
        {label: warm_seconds(function, *data, budget=0.4) for label, function in functions.items()}
        for _ in range(ROUNDS if problem.start.size < 5000 else 0)
    ]
    return [
        dict(
            label=label,
            seconds=min([run.seconds] + [times[label] for times in rounds]),
            compile=f"{run.compile_seconds:.2f} s",
            gradients=int(run.output[1]),
            gap=relative_gap(problem, run.output[0]),
        )
        for label, run in first.items()
    ]


def relative_gap(problem, x):
    return float(problem.gap(x, problem.gradient(x, *problem.data)) / problem.tol)


def jaxopt_on_video():
    import jaxopt

    problem = video()
    # Its stopping test is not the gap, so it gets the loosest tolerance that reaches the gap.
    for tol in np.geomspace(1e-6, 1e-11, 11):
        solver = jaxopt.ProjectedGradient(
            problem.function, lambda x, _: problem.project(x), tol=tol, maxiter=10_000
        )
        run = measure(
            lambda *data, s=solver: s.run(problem.start, None, *data).params,
            *problem.data,
            budget=0.3,
        )
        if (gap := relative_gap(problem, run.output)) <= 1:
            break
    return dict(
        label="jaxopt",
        seconds=run.seconds,
        compile=f"{run.compile_seconds:.2f} s",
        gradients="",
        gap=gap,
    )


def piqp_on_video():
    import piqp

    problem = video()
    Q, c = problem.data
    blocks, size = problem.start.shape
    sums = np.asfortranarray(np.kron(np.eye(blocks), np.ones(size)))

    def run():
        solver = piqp.DenseSolver()
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = problem.tol
        solver.setup(Q.T, c, A=sums, b=np.ones(blocks), x_l=np.zeros(len(c)))
        solver.solve()
        return solver.result.x.reshape(blocks, size).copy()

    gap = relative_gap(problem, run())
    return dict(label="PIQP", seconds=warm_seconds(run), compile="", gradients="", gap=gap)


def scaling(n):
    """A separable quadratic with condition number 100, which about a third of the entries serve."""
    random = np.random.default_rng(0)
    weights, center = np.geomspace(1, 100, n), random.standard_normal(n) / n

    def run(weights, center):
        objective = js.Quadratic(lambda x: weights * x, -weights * center)
        result = js.solve(objective, js.Simplex(n, 0.25), tol=1e-10 / n)
        return result.x, result.steps, result.success

    timed = measure(run, weights, center, budget=0)
    _, steps, success = timed.output
    assert success
    size = timed.scratch_bytes
    return [
        f"{n:,}",
        steps,
        milliseconds(timed.seconds / steps),
        megabytes(size),
        f"{size / (8 * n):.0f}",
    ]


def main():
    rows = []
    for name in PROBLEMS:
        if name == "video" and not problems.VIDEO_FILE.exists():
            print(f"Skipping video: there is no {problems.VIDEO_FILE}")
            continue
        runs = isolated(compare, name)
        if name == "video":
            runs += filter(None, [isolated(jaxopt_on_video), isolated(piqp_on_video)])
        for run in runs:
            speed = f"{runs[0]['seconds'] / run['seconds']:.2f}×"
            rows.append(
                [
                    name,
                    run["label"],
                    milliseconds(run["seconds"]),
                    speed,
                    run["gradients"],
                    f"{run['gap']:.2g}",
                    run["compile"],
                ]
            )
    header = ["Problem", "Solver", "Time", "Speed", "Gradients", "Gap / goal", "Compile"]
    yield Table("solve", header, rows)
    header = ["Entries", "Steps", "Time per step", "Scratch memory", "In vectors"]
    yield Table("solve-scaling", header, [scaling(n) for n in (10**5, 10**6)])
