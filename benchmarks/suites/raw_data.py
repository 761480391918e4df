"""Two fits of the raw breast cancer features, whose sizes span five orders of magnitude."""

import time

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from sklearn import datasets

import jaxshadow as js
from benchmarks.harness import Table, measure, milliseconds, warm_seconds

RADIUS = 10.0


def by_clarabel(variable, loss, constraints):
    """The answer, and the median of the solver's own times, without CVXPY's."""
    import cvxpy

    problem, times, start = cvxpy.Problem(cvxpy.Minimize(loss), constraints), [], time.monotonic()
    while len(times) < 5 or time.monotonic() - start < 1.5:
        problem.solve(solver="CLARABEL", warm_start=False)
        times.append(problem.solver_stats.solve_time)
    return variable.value, np.median(times), ""


def by_scipy(run):
    return run(), warm_seconds(run), ""


def by_jaxshadow(solve, *data):
    run = measure(solve, *data)
    assert run.output.success
    return run.output.x, run.seconds, f"{run.compile_seconds:.2f} s"


def by_lbfgsb(loss, size):
    options = dict(jac=True, method="L-BFGS-B", bounds=[(0, None)] * size)
    return by_scipy(lambda: scipy.optimize.minimize(loss, np.zeros(size), **options).x)


def nonnegative(features, _):
    """The mean radius from the other 29 features."""
    import cvxpy

    A, y, x = features[:, 1:], features[:, 0], cvxpy.Variable(29)
    orthant = js.Box(np.zeros(29), np.inf)

    def loss(x):
        residual = A @ x - y
        return residual @ residual, 2 * residual @ A

    def plain(A, y):
        return js.solve(lambda x: jnp.sum((A @ x - y) ** 2), orthant)

    return lambda x: loss(x)[0], {
        "Clarabel": by_clarabel(x, cvxpy.sum_squares(A @ x - y), [x >= 0]),
        "jaxshadow, `LeastSquares`": by_jaxshadow(
            lambda A, y: js.solve(js.LeastSquares(A, y), orthant), A, y
        ),
        "jaxshadow, plain function": by_jaxshadow(plain, A, y),
        "SciPy, `nnls`": by_scipy(lambda: scipy.optimize.nnls(A, y)[0]),
        "SciPy, L-BFGS-B": by_lbfgsb(loss, 29),
    }


def logistic(X, labels):
    """The diagnosis, with weights in an ℓ1 ball."""
    import cvxpy

    w = cvxpy.Variable(30)

    def loss(w, np=np, X=X, labels=labels):
        return np.mean(np.logaddexp(0, X @ w) - labels * (X @ w))

    def plain(X, labels):
        return js.solve(lambda w: loss(w, jnp, X, labels), js.L1Ball(30, RADIUS))

    # L-BFGS-B takes only bounds, so it gets the two signs apart, and the ball's true multiplier.
    def gradient(w):
        return (scipy.special.expit(X @ w) - labels) @ X / len(X)

    def penalized(parts):
        w = parts[:30] - parts[30:]
        return loss(w) + price * parts.sum(), np.append(g := gradient(w), -g) + price

    total = cvxpy.sum(cvxpy.logistic(X @ w) - cvxpy.multiply(labels, X @ w))
    ball = cvxpy.norm1(w) <= RADIUS
    runs = {
        "Clarabel": by_clarabel(w, total / len(X), [ball]),
        "jaxshadow, plain function": by_jaxshadow(plain, X, labels),
    }
    price = float(ball.dual_value)
    parts, *rest = by_lbfgsb(penalized, 60)
    return loss, runs | {"SciPy, L-BFGS-B": (parts[:30] - parts[30:], *rest)}


def main():
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    rows = []
    for name, fit in {"nonnegative least squares": nonnegative, "ℓ1 logistic": logistic}.items():
        loss, runs = fit(features, labels.astype(float))
        for label, (x, seconds, compile_time) in runs.items():
            speed = f"{runs['Clarabel'][1] / seconds:.3g}×"
            rows.append([name, label, milliseconds(seconds), speed, f"{loss(x):.9g}", compile_time])
    yield Table("raw-data", ["Fit", "Solver", "Time", "Speed", "Value", "Compile"], rows)
