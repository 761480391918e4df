"""Fits of bootstrap resamples of scikit-learn's raw data, with answers from other solvers."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
from sklearn import datasets

import jaxshadow as js

DATA = {
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True, scaled=False),
    "wine": lambda: datasets.load_wine(return_X_y=True),
    "breast cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
}


def resample(name, count):
    """Features and targets that float32 holds exactly."""
    X, y = (np.float32(array).astype(float) for array in DATA[name]())
    rows = np.random.default_rng(0).integers(len(X), size=(count, len(X)))
    return X[rows], y[rows]


def nonnegative_fits(name, count, dtype):
    """The statuses, and the relative errors in the values and in the gradients, against `nnls`.

    The first feature is fitted from the others. The gradient is that of a weighted sum of the
    coefficients, in the observations.
    """
    X, _ = resample(name, count)
    A, y = X[:, :, 1:], X[:, :, 0]
    weights = np.linalg.norm(A[0], axis=0)

    def score(y, A):
        result = js.solve(js.LeastSquares(A, y), js.Box(0, jnp.inf))
        return result.x @ weights.astype(dtype), result

    fit = jax.jit(jax.vmap(jax.grad(score, has_aux=True)))
    gradients, result = jax.device_get(fit(y.astype(dtype), A.astype(dtype)))
    errors = []
    for matrix, target, x, gradient in zip(A, y, result.x, gradients, strict=True):
        best, distance = scipy.optimize.nnls(matrix, target)
        expected = weights[best > 0] @ np.linalg.pinv(matrix[:, best > 0])
        errors.append(
            [
                abs(np.sum((matrix @ x - target) ** 2) / distance**2 - 1),
                np.linalg.norm(gradient - expected) / np.linalg.norm(expected),
            ]
        )
    return result.status, *np.transpose(errors)


def logistic_loss(np, w, X, labels):
    return np.mean(np.logaddexp(0, X @ w) - labels * (X @ w))


def by_clarabel(X, labels, radius):
    """The logistic fit in an ℓ1 ball, by two exponential cones for each observation."""
    (m, n), sizes = X.shape, np.abs(X).max(axis=0)
    eye, margins = scipy.sparse.identity(m), (1 - 2 * labels[:, None]) * X / sizes
    # The variables are w⁺, w⁻, the losses t, and u ≥ exp(−t) and v ≥ exp(margin − t).
    scores, zero = scipy.sparse.csr_array(np.hstack([margins, -margins])), 0 * eye
    rows = [
        [-scipy.sparse.identity(2 * n), None, None, None],
        [np.tile(1 / sizes, 2)[None], None, None, None],
        [None, None, eye, eye],
    ]
    rows += [[None, eye, None, None], [None, zero, None, None], [None, None, -eye, None]]
    rows += [[-scores, eye, None, None], [None, zero, None, None], [None, None, None, -eye]]
    sides = np.r_[np.zeros(2 * n), radius, np.ones(m), np.tile(np.repeat([0, 1, 0], m), 2)]
    linear = 2 * n + 1 + m
    order = np.r_[:linear, linear + np.arange(6 * m).reshape(2, 3, m).transpose(0, 2, 1).ravel()]
    matrix = scipy.sparse.csc_matrix(scipy.sparse.bmat(rows).tocsr()[order])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    settings.max_step_fraction = 0.9  # With longer steps it now and then stalls.
    cones = [clarabel.NonnegativeConeT(linear)] + [clarabel.ExponentialConeT()] * (2 * m)
    cost = np.r_[np.zeros(2 * n), np.ones(m), np.zeros(2 * m)]
    nothing = scipy.sparse.csc_matrix((len(cost),) * 2)
    x = np.array(
        clarabel.DefaultSolver(nothing, cost, matrix, sides[order], cones, settings).solve().x
    )
    w = (x[:n] - x[n : 2 * n]) / sizes
    return w * min(1, radius / np.abs(w).sum())


def logistic_fits(name, count, dtype, radius=1.0):
    """The same for a logistic fit in an ℓ1 ball, against Clarabel, with the gradient in the radius.

    The expected gradient solves the optimality conditions on Clarabel's support.
    """
    X, y = resample(name, count)
    labels = 1.0 * (y > np.mean(y))
    weights = np.linalg.norm(X[0], axis=0)

    def score(radius, X, labels):
        ball = js.L1Ball(X.shape[1], radius)
        result = js.solve(lambda w: logistic_loss(jnp, w, X, labels), ball)
        return result.x * weights.astype(dtype), result

    fit = jax.jit(jax.vmap(jax.jacrev(score, has_aux=True), (None, 0, 0)))
    gradients, result = jax.device_get(fit(dtype(radius), X.astype(dtype), labels.astype(dtype)))
    errors = []
    for *data, x, gradient in zip(X, labels, result.x, gradients, strict=True):
        best = by_clarabel(*data, radius)
        chances = scipy.special.expit(data[0] @ best)
        free = np.abs(best) > 1e-6 * radius
        columns, signs = data[0][:, free], np.sign(best[free])
        path = np.linalg.solve(columns.T * (chances * (1 - chances)) @ columns, signs)
        expected = np.zeros_like(best)
        expected[free] = weights[free] * path / (signs @ path)
        errors.append(
            [
                logistic_loss(np, x, *data) / logistic_loss(np, best, *data) - 1,
                np.linalg.norm(gradient - expected) / np.linalg.norm(expected),
            ]
        )
    return result.status, *np.transpose(errors)
