"""What soft constraints cost beside hard ones and qpax's, and formulas beside matrices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxshadow as js
from benchmarks import problems
from benchmarks.harness import Table, isolated, measure, milliseconds
from benchmarks.suites.robots import steps_of

# It breaks some rows of `tall_layer`, and none of a robot's.
PENALTIES = {"tall_layer": 2.0} | dict.fromkeys(problems.STRICTLY_CONVEX_ROBOTS, 1e3)


def ours(is_layer, penalty, Q, c, G, h):
    if is_layer:
        return js.projection_layer(js.Polytope(G, h), -c, penalty=penalty)
    return js.solve(js.Quadratic(Q, c), js.Polytope(G, h), penalty=penalty).x


def qpax(is_layer, penalty, Q, c, G, h):
    from qpax import solve_qp_elastic_primal

    return solve_qp_elastic_primal(Q, c, G, h, penalty, solver_tol=1e-8, target_kappa=1e-8)


def differentiate(name, solve, penalty):
    """A batch through `vmap`, with the gradient in c of the sum of its points."""
    if is_layer := name == "tall_layer":
        layer = problems.tall_layer()
        data, axes = (
            (np.eye(layer.G.shape[1]), -layer.points, layer.G, layer.h),
            (None, 0, None, None),
        )
    else:
        *data, h = steps_of(name)
        data, axes = (*data, np.minimum(h, 1e6)), 0
    batch = jax.vmap(functools.partial(solve, is_layer, penalty), axes)

    def forward_and_backward(Q, c, G, h):
        x, pullback = jax.vjp(lambda c: batch(Q, c, G, h), c)
        return x, *pullback(jnp.ones_like(x))

    return measure(forward_and_backward, *data, budget=0.5)


def soft_rows():
    for name, penalty in PENALTIES.items():
        if name != "tall_layer" and not problems.ROBOTS.exists():
            continue
        hard, soft = (differentiate(name, ours, price) for price in (None, penalty))
        assert np.isfinite(soft.output[0]).all()
        versus = ["failed", "", ""]
        if peer := isolated(differentiate, name, qpax, penalty):
            difference = np.abs(peer.output[0] - soft.output[0]).max()
            versus = [
                milliseconds(peer.seconds),
                f"{peer.seconds / soft.seconds:.3g}×",
                f"{difference:.0e}",
            ]
        ratio = f"{soft.seconds / hard.seconds:.2f}×"
        yield [f"`{name}`", milliseconds(hard.seconds), milliseconds(soft.seconds), ratio, *versus]


def formula_rows():
    def rule(x, E, f, G, h):
        return [E @ x == f, G @ x <= h]

    def by_formulas(E, G, h, f, y):
        return js.project(js.Constraints(rule, y.shape, args=(E, f, G, h)), y)

    def by_matrices(E, G, h, f, y):
        return js.project(js.Polytope(G, h, E, f), y)

    for make in problems.layer, problems.tall_layer:
        data = make()
        formulas, matrices = (
            measure(
                jax.vmap(project, (None, None, None, 0, 0)),
                data.E,
                data.G,
                data.h,
                data.f,
                data.points,
            )
            for project in (by_formulas, by_matrices)
        )
        times = [milliseconds(timed.seconds) for timed in (matrices, formulas)]
        difference = np.abs(formulas.output - matrices.output).max()
        yield [
            f"`{make.__name__}`",
            *times,
            f"{formulas.seconds / matrices.seconds:.2f}×",
            f"{difference:.0e}",
        ]


def main():
    header = ["Problem", "Hard", "Soft", "Ratio", "qpax, elastic", "Speed-up", "Difference"]
    yield Table("soft", header, list(soft_rows()))
    header = ["Problem", "`Polytope`", "`Constraints`", "Ratio", "Difference"]
    yield Table("formulas", header, list(formula_rows()))
