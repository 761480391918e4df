"""`result.multipliers`, against Clarabel, scikit-learn and the least value's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import datasets, svm

import jaxshadow as js
from tests.reference import clarabel_qp, shared_module, shared_path
from tests.test_baselines import name

N = 6
RNG = np.random.default_rng(0)
Q = np.cov(RNG.standard_normal((N, 12))) + np.eye(N)
COSTS = 3 * RNG.standard_normal((12, N))
ROWS = dict(
    A_ub=RNG.standard_normal((5, N)) * np.logspace(-2, 2, 5)[:, None],
    b_ub=0.5 * np.logspace(-2, 2, 5),
    A_eq=RNG.standard_normal((1, N)),
    b_eq=np.array([0.25]),
)


@pytest.mark.parametrize("kind", ["Quadratic", "function"])
def test_on_a_polytope_with_their_derivatives(kind, dtype):
    rng = np.random.default_rng(1)
    shifts = {key: value * rng.standard_normal(value.shape) for key, value in ROWS.items()}

    def multipliers(rows, c):
        objective = js.Quadratic(Q.astype(dtype), c)
        fun = objective if kind == "Quadratic" else lambda x: objective(x)
        return js.solve(fun, js.Polytope(**rows, lower=-1, upper=0.75)).multipliers

    def exact(c, step):
        rows = [ROWS[key] + step * shifts[key] for key in ROWS]
        return clarabel_qp(Q, c + step, *rows, np.full(N, -1.0), np.full(N, 0.75))[1]

    run = jax.vmap(
        lambda rows, shifts, c: jax.jvp(multipliers, (rows, c), (shifts, jnp.ones_like(c))),
        (None, None, 0),
    )
    found, slopes = jax.jit(run)(*jax.tree.map(lambda a: a.astype(dtype), (ROWS, shifts, COSTS)))
    assert set(found) == {"b_ub", "b_eq", "lower", "upper"}
    near = 1e-6 if dtype is np.float64 else 2e-3
    for row, c in enumerate(COSTS):
        before, at, after = (exact(c, step) for step in (-1e-5, 0, 1e-5))
        for key in found:
            assert_allclose(found[key][row], at[key], atol=near, rtol=near)
            slope = (after[key] - before[key]) / 2e-5
            assert_allclose(
                slopes[key][row], slope, atol=max(near, 1e-3) * max(np.abs(slope).max(), 1)
            )


def explicit(c, G=(), h=(), E=(), f=(), lower=-np.inf, upper=np.inf):
    blocks = np.reshape(G, (-1, N)), np.array(h, float), np.reshape(E, (-1, N)), np.array(f, float)
    return clarabel_qp(Q, c, *blocks, np.broadcast_to(lower, N), np.broadcast_to(upper, N))[1]


def of_box(c):
    return {key: explicit(c, lower=-0.5, upper=1)[key] for key in ("lower", "upper")}


def of_capped_simplex(c):
    found = explicit(c, E=np.ones(N), f=[1.7], lower=0, upper=0.5)
    return {"total": found["b_eq"][0], "upper": found["upper"]}


def of_ball(c):
    signs = 1 - 2 * (np.arange(2**N)[:, None] >> np.arange(N) & 1)
    return {"radius": explicit(c, signs, [5] * 2**N)["b_ub"].sum()}


def of_monotone(c):
    bounds = dict(lower=np.r_[-0.5, [-np.inf] * 5], upper=np.r_[[np.inf] * 5, 0.25])
    found = explicit(c, -np.diff(np.eye(N), axis=0), [0] * 5, **bounds)
    return {"lower": found["lower"][0], "upper": found["upper"][-1]}


def of_product(c):
    sums = np.kron(np.eye(3), np.ones(2))[:2]
    found = explicit(
        c, E=sums, f=[2, 2], lower=[0, 0, 0, 0, -0.5, -np.inf], upper=[np.inf] * 4 + [1, np.inf]
    )
    bounds = {f"tree.b.{key}": found[key][4] for key in ("lower", "upper")}
    return {"tree.a.polytope.radius": found["b_eq"], **bounds}


SETS = {
    "Box": (js.Box(-0.5, 1), of_box),
    "Simplex": (
        js.Simplex(N, 2),
        lambda c: {"radius": explicit(c, E=np.ones(N), f=[2], lower=0)["b_eq"][0]},
    ),
    "CappedSimplex": (js.CappedSimplex(N, 1.7, 0.5), of_capped_simplex),
    "L1Ball": (js.L1Ball(N, 5), of_ball),
    "Monotone": (js.Monotone(N, -0.5, 0.25), of_monotone),
    "Product": (
        js.Product({"a": js.Stack(js.Simplex(2, 2), 2), "b": js.Box(-0.5, 1), "c": None}),
        of_product,
    ),
}
OTHER_SOLVERS = [("Box", js.ProjectedGradient()), ("CappedSimplex", js.PairwiseFrankWolfe())]


@pytest.mark.parametrize(
    ("kind", "solver"),
    [(kind, js.ShadowCG()) for kind in SETS] + OTHER_SOLVERS,
    ids=lambda v: v if isinstance(v, str) else name(v),
)
def test_on_the_structured_sets(kind, solver):
    polytope, exact = SETS[kind]
    start = {"a": jnp.ones((2, 2)), "b": 0.0, "c": 0.0} if kind == "Product" else jnp.zeros(N)
    tol = None if isinstance(solver, js.ShadowCG) else 1e-12

    def multipliers(c):
        def fun(x):
            return js.Quadratic(Q, c)(
                jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])
            )

        return js.solve(fun, polytope, start, solver=solver, tol=tol).multipliers

    shift = np.arange(N) - 2.0
    found, slopes = jax.jit(jax.vmap(lambda c: jax.jvp(multipliers, (c,), (shift,))))(COSTS)
    for row, c in enumerate(COSTS):
        before, at, after = (exact(c + step * shift) for step in (-1e-4, 0, 1e-4))
        assert set(found) == set(at)
        for key in at:
            assert_allclose(found[key][row], at[key], atol=1e-6, strict=True)
            assert_allclose(slopes[key][row], (after[key] - before[key]) / 2e-4, atol=1e-4)


def test_on_degenerate_transport():
    """A linear cost with equal sums ends at a permutation, whose potentials are not unique."""
    costs, sums = np.random.default_rng(2).standard_normal((8, 4, 4)), np.ones(4)
    results = jax.vmap(lambda c: js.solve(lambda x: jnp.sum(c * x), js.Transport(sums, sums)))(
        costs
    )
    rows, columns = (np.asarray(results.multipliers[key]) for key in ("row_sums", "column_sums"))
    reduced = costs + rows[:, :, None] + columns[:, None, :]
    assert reduced.min() >= -1e-12
    assert_allclose(reduced * results.x, 0, atol=1e-12)


def test_dependent_rows_get_one_valid_choice_and_an_empty_set_none():
    G = np.array([[1.0, 1], [2, 2], [1, 0], [0, 0]])
    solve = jax.vmap(
        lambda h: js.solve(js.Quadratic([1, 1], [-3, -2]), js.Polytope(G, h)).multipliers["b_ub"]
    )
    valid, none = solve(jnp.array([[1.0, 2, 1, 1], [1, 2, 1, -1]]))
    assert valid.min() >= 0 and valid[3] == 0 and np.isnan(none).all()
    assert_allclose(valid @ G, [2, 2])


def test_the_intercept_of_a_support_vector_machine():
    features, classes = datasets.load_iris(return_X_y=True)
    features, signs = features[75:125], 2.0 * classes[75:125] - 3
    signed = signs[:, None] * features
    dual = js.Polytope(A_eq=[signs], b_eq=0, lower=0, upper=1)
    result = js.solve(js.Quadratic(signed @ signed.T, -np.ones(50)), dual)
    expected = svm.SVC(kernel="linear", tol=1e-9).fit(features, signs).intercept_
    assert_allclose(result.multipliers["b_eq"], expected, rtol=1e-4)


@pytest.mark.parametrize("case", ["case5_pjm", "case118_ieee"])
def test_nodal_prices(case):
    shared_path("data/grids")
    grid = shared_module("applications").grid(case)
    A_eq, *rest = grid.constraints.values()
    solve = jax.jit(lambda objective, polytope: js.solve(objective, polytope).multipliers["b_eq"])
    found = solve(js.Quadratic(grid.q, grid.c), js.Polytope(**grid.constraints))
    none = np.zeros((0, len(grid.c))), np.zeros(0)
    expected = clarabel_qp(np.diag(grid.q), grid.c, *none, A_eq.toarray(), *rest)[1]["b_eq"]
    assert_allclose(found[: grid.buses], expected[: grid.buses], rtol=1e-6)


def test_a_program_that_does_not_use_them_does_not_compute_them():
    def text(field):
        solve = jax.jit(
            lambda c: getattr(js.solve(js.Quadratic([1.0] * N, c), js.Monotone(N, 0)), field)
        )
        return solve.lower(COSTS[0]).as_text()

    assert text("x").count("cumsum") < text("multipliers").count("cumsum")
