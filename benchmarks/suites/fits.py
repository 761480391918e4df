"""Fits with kinks as they are written, and a quadratic as a function, beside their peers."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn import linear_model, svm

import jaxshadow as js
from benchmarks import models
from benchmarks.harness import Table, isolated, measure, milliseconds, warm_seconds
from benchmarks.suites.first_calls import portfolios

# Each has a free intercept, but for liblinear, whose intercept is scaled until its price is slight.
ESTIMATORS = {
    "lasso": lambda m: linear_model.Lasso(20.0, tol=1e-10, max_iter=10**6),
    "quantile": lambda m: linear_model.QuantileRegressor(quantile=0.9, alpha=0),
    "chebyshev": None,
    "svm": lambda m: svm.SVC(kernel="linear", C=1 / (0.02 * m)),
    "logistic": lambda m: linear_model.LogisticRegression(
        l1_ratio=1, C=1 / (0.002 * m), solver="liblinear", tol=1e-8, intercept_scaling=1e4
    ),
}


def ours(model):
    def solve(*args):
        result = model.solve(*args)
        return jnp.where(result.success, result.value, jnp.nan)

    return measure(solve, *model.args, budget=1)


def solve_seconds(model, solver, **options):
    """The solver's own time, without CVXPY's, and its value."""
    twin, options = model.twin, dict(warm_start=False, **options)
    runs = [(twin.solve(solver, **options), twin.solver_stats) for _ in range(5)]
    return np.median([stats.solve_time for _, stats in runs]), runs[0][0]


def error(value, least):
    return f"{abs(value / least - 1):.0e}"


def by_estimator(name, model, least):
    if ESTIMATORS[name] is None:
        return "", ""
    X, y = model.args
    estimator = ESTIMATORS[name](len(y))
    seconds = warm_seconds(lambda: estimator.fit(X[:, :-1], y), budget=0.3)
    w = np.append(estimator.coef_, estimator.intercept_)
    return milliseconds(seconds), error(model.cost(w, X, y), least)


def fits():
    rows, ratios = [], []
    for name in ESTIMATORS:
        model = getattr(models, name)()
        least, timed, (seconds, _) = model.least(), ours(model), solve_seconds(model, "CLARABEL")
        ratios.append(timed.seconds / seconds)
        own = (
            milliseconds(timed.seconds),
            error(timed.output, least),
            f"{timed.compile_seconds:.0f} s",
        )
        peers = milliseconds(seconds), f"{ratios[-1]:.2f}×", *by_estimator(name, model, least)
        rows.append([f"`{name}`", *own, *peers])
    rows.append(["Geometric mean", *[""] * 4, f"{np.exp(np.log(ratios).mean()):.2f}×", "", ""])
    header = ["Fit", "jaxshadow", "Error", "Compile", "Clarabel", "Ratio", "scikit-learn", "Error"]
    return Table("fits", header, rows)


SPELLINGS = {
    "`Quadratic`": lambda Q, c: js.Quadratic(Q, c),
    "`x @ Q @ x / 2 + c @ x`": lambda Q, c: lambda x: x @ Q @ x / 2 + c @ x,
    "The same, plus `exp(x).sum()`": lambda Q, c: (
        lambda x: x @ Q @ x / 2 + c @ x + jnp.exp(x).sum()
    ),
}


def first_and_warm(spelling, kind):
    def solve(Q, c, *constraints):
        return js.solve(SPELLINGS[spelling](Q, c), build(*constraints)).x

    def build(E, f, G, h):
        if kind == "Polytope":
            return js.Polytope(G, h, E, f)
        return js.SparsePolytope(sparse_G, h, sparse_E, f)

    Q, c, *constraints = portfolios()
    sparse_E, sparse_G = map(scipy.sparse.csr_array, constraints[::2])
    arguments = jax.device_put((Q, c[0], *constraints))
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    compiled, start = jax.jit(solve), time.perf_counter()
    compiled(*arguments).block_until_ready()
    return time.perf_counter() - start, warm_seconds(compiled, *arguments, budget=0.5)


def spellings():
    rows = []
    for kind in ("Polytope", "SparsePolytope"):
        runs = [[isolated(first_and_warm, name, kind) for name in SPELLINGS] for _ in range(3)]
        medians = np.median(runs, axis=0)
        for name, (first, warm) in zip(SPELLINGS, medians, strict=True):
            ratios = [f"{ratio:.2f}×" for ratio in (first, warm) / medians[0]]
            rows.append(
                [f"`{kind}`", name, f"{first:.1f} s", ratios[0], milliseconds(warm), ratios[1]]
            )
    return Table("spellings", ["Set", "Objective", "First call", "Ratio", "Warm", "Ratio"], rows)


def wide_fit(rows=5000, columns=1000, strength=0.005):
    rng = np.random.default_rng(0)
    X = 0.3 * rng.normal(size=(rows, 5)) @ rng.normal(size=(5, columns))
    X += rng.normal(size=X.shape)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    planted = rng.normal(size=columns) * (rng.random(columns) < 0.05)
    y = np.sign(X @ planted + rng.logistic(size=rows))

    def cost(w, X, y):
        return jax.nn.softplus(-y * (X @ w)).mean() + strength * jnp.abs(w).sum()

    def fit(X, y, tol):
        result = js.solve(cost, x0=jnp.zeros(columns), args=(X, y), tol=tol)
        return result.value, result.counts.gradients, result.success

    options = dict(l1_ratio=1, solver="liblinear", tol=1e-6, fit_intercept=False, random_state=0)
    estimator = linear_model.LogisticRegression(C=1 / (rows * strength), **options)
    seconds = warm_seconds(lambda: estimator.fit(X, y))
    theirs = cost(estimator.coef_[0], X, y)
    fit, data = jax.jit(fit), jax.device_put((X, y))
    least = fit(*data, None)[0]
    # The two tolerances measure different things, so ours is the loosest that does as well.
    loosest = next(tol for tol in np.geomspace(1e-4, 1e-9, 11) if fit(*data, tol)[0] <= theirs)
    table = [["liblinear", milliseconds(seconds), "1×", "", error(theirs, least)]]
    for label, tol in ((f"jaxshadow, `tol={loosest:.0e}`", loosest), ("jaxshadow", None)):
        value, gradients, success = fit(*data, tol)
        assert success
        ours = warm_seconds(fit, *data, tol)
        ratio, missed = f"{ours / seconds:.2f}×", "" if tol is None else error(value, least)
        table.append([label, milliseconds(ours), ratio, int(gradients), missed])
    return Table("wide-fit", ["Solver", "Time", "Ratio", "Gradients", "Error"], table)


def main():
    yield fits()
    yield spellings()
    yield wide_fit()
