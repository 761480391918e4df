"""`projection_layer`, forward plus backward, beside cvxpylayers, qpax, pinet and optax.

Each contender returns the projections, and the gradient of a fixed weighted sum of them in the
points and in each row's right-hand side. Errors are the largest in any entry.
"""

import functools

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxshadow as js
from benchmarks import problems
from benchmarks.harness import Table, isolated, measure, megabytes, milliseconds


def ours_on_polytope(data):
    def on_row(E, G, h, y, f):
        return js.projection_layer(js.Polytope(A_ub=G, b_ub=h, A_eq=E, b_eq=f), y)

    return jax.vmap(on_row, (None, None, None, 0, 0))


def moreau(data):
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    equalities, n = data.E.shape
    x, parameters = cvxpy.Variable(n), [cvxpy.Parameter(n)]
    constraints = [data.G @ x <= data.h]
    if equalities:
        parameters.append(cvxpy.Parameter(equalities))
        constraints.append(data.E @ x == parameters[1])
    objective = cvxpy.Minimize(cvxpy.sum_squares(x) / 2 - parameters[0] @ x)
    layer = CvxpyLayer(cvxpy.Problem(objective, constraints), parameters, [x], solver="MOREAU")
    return lambda E, G, h, y, f: layer(*(y, f)[: len(parameters)])[0]


def qpax(data):
    from qpax import solve_qp_primal

    def on_row(E, G, h, y, f):
        return solve_qp_primal(jnp.eye(len(y)), -y, E, f, G, h, solver_tol=1e-8, target_kappa=1e-8)

    return jax.vmap(on_row, (None, None, None, 0, 0))


def pinet(data):
    """With the fewest iterations, among powers of two, that bring its points within 1e-9."""
    import pinet

    rows, upper = jnp.asarray(data.G)[None], jnp.asarray(data.h)[None, :, None]
    sides = jnp.asarray(data.f)[..., None]
    layer = pinet.Project(
        pinet.EqualityConstraint(jnp.asarray(data.E)[None], sides, method=None, var_b=True),
        pinet.AffineInequalityConstraint(rows, jnp.full_like(upper, -jnp.inf), upper),
    )

    def project(iterations, E, G, h, y, f):
        equalities = pinet.EqualityConstraintsSpecification(b=f[..., None])
        instance = pinet.ProjectionInstance(x=y[..., None], eq=equalities)
        return layer.call(y_raw=instance, n_iter=iterations, n_iter_bwd=iterations // 2)[0].x[
            ..., 0
        ]

    exact = polytope_answers(data, data.points)[0]
    for iterations in (2**power for power in range(6, 13)):
        found = project(iterations, *[None] * 3, jnp.asarray(data.points), jnp.asarray(data.f))
        if np.abs(found - exact).max() <= 1e-9:
            break
    return functools.partial(project, iterations)


def ours_on_simplex(data):
    return lambda y: js.projection_layer(js.Simplex(y.shape[1]), y)


def optax_on_simplex(data):
    return jax.vmap(optax.projections.projection_simplex)


def polytope_answers(data, weights):
    """DAQP's projections, and the gradients on the faces that it finds."""
    rows, sense = (
        np.vstack([data.E, data.G]),
        np.repeat(np.int32([5, 0]), [len(data.E), len(data.G)]),
    )
    answers = []
    for y, f, weight in zip(data.points, data.f, weights, strict=True):
        upper, lower = np.r_[f, data.h], np.r_[f, np.full(len(data.h), -1e30)]
        x, _, flag, info = daqp.solve(
            np.eye(len(y)), -y, rows, upper, lower, sense, primal_tol=1e-11
        )
        assert flag == 1
        held = rows[(sense == 5) | (info["lam"] != 0)]
        shares = np.linalg.lstsq(held.T, weight, rcond=None)[0]
        answers.append((x, weight - shares @ held, shares[: len(f)]))
    return [np.array(column) for column in zip(*answers, strict=True)]


def simplex_answers(ys, weights):
    falling = -np.sort(-ys, axis=1)
    levels = (np.cumsum(falling, axis=1) - 1) / np.arange(1, ys.shape[1] + 1)
    x = np.maximum(ys - levels.max(axis=1, keepdims=True), 0)
    return x, np.where(x > 0, weights - np.mean(weights, axis=1, where=x > 0, keepdims=True), 0)


WORKLOADS = {
    "`layer`": (problems.layer, 256, [ours_on_polytope, moreau, qpax, pinet]),
    "`tall_layer`": (problems.tall_layer, 256, [ours_on_polytope, moreau, qpax]),
    "`logits`": (problems.logits, 1024, [ours_on_simplex, optax_on_simplex]),
}
LABELS = {
    moreau: "cvxpylayers with Moreau",
    qpax: "qpax",
    pinet: "pinet",
    optax_on_simplex: "optax",
}


def run(name, contender, dtype=np.float64, times=1):
    make, batch, _ = WORKLOADS[name]
    data = make(times * batch)
    if isinstance(data, np.ndarray):
        shared, varying, answers = (), (data,), functools.partial(simplex_answers, data)
    else:
        shared, varying = (data.E, data.G, data.h), (data.points, data.f)
        answers = functools.partial(polytope_answers, data)
    weights, layer = np.random.default_rng(0).standard_normal(varying[0].shape), contender(data)

    def forward_and_backward(shared, varying, weights):
        x, pullback = jax.vjp(functools.partial(layer, *shared), *varying)
        return x, *pullback(weights)

    arguments = jax.tree.map(lambda array: array.astype(dtype), (shared, varying, weights))
    timed = measure(forward_and_backward, *arguments, budget=1)
    pairs = zip(timed.output, answers(weights), strict=True)
    errors = [np.max(np.abs(found - wanted), initial=0) for found, wanted in pairs]
    return timed._replace(output=(errors[0], np.max(errors[1:])))


def main():
    rows, growth = [], []
    for name, (_, batch, (ours, *peers)) in WORKLOADS.items():
        runs = {LABELS[peer]: isolated(run, name, peer) for peer in peers}
        runs["jaxshadow"] = small = run(name, ours)
        runs["jaxshadow, float32"] = run(name, ours, np.float32)
        runs = {label: timed for label, timed in runs.items() if timed is not None}
        first = next(iter(runs.values()))
        for label, timed in runs.items():
            speed = f"{first.seconds / timed.seconds:.3g}×"
            errors = [f"{error:.0e}" for error in timed.output]
            compiling = f"{timed.compile_seconds:.1f} s"
            rows.append([name, label, milliseconds(timed.seconds), speed, *errors, compiling])

        large = run(name, ours, times=10)
        growth.append(
            [
                name,
                f"{batch:,} and {10 * batch:,}",
                " and ".join(milliseconds(timed.seconds) for timed in (small, large)),
                f"{large.seconds / small.seconds:.1f}×",
                " and ".join(megabytes(timed.scratch_bytes) for timed in (small, large)),
                f"{large.scratch_bytes / small.scratch_bytes:.1f}×",
                f"{np.max(large.output):.0e}",
            ]
        )
    header = ["Workload", "Layer", "Time", "Speed", "Value error", "Gradient error", "Compile"]
    yield Table("layers", header, rows)
    header = ["Workload", "Rows", "Time", "Growth", "Scratch memory", "Growth", "Error"]
    yield Table("layers-scaling", header, growth)
