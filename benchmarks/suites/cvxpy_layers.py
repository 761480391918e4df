"""The same CVXPY problem through `js.cvxpy.CvxpyLayer` and through cvxpylayers with Moreau.

Each takes 64 values of the parameter, and returns the solutions and the gradient of a fixed
weighted sum of them. Errors are against Clarabel: the largest in a solution, and in the gradient's
slope along one direction for each row, each over the largest true value.
"""

import cvxpy as cp
import jax
import numpy as np

import jaxshadow as js
from benchmarks import problems
from benchmarks.harness import Table, isolated, measure, milliseconds
from benchmarks.models import read

ROWS = 64


def portfolio():
    """20 stocks, with limits on leverage, turnover, sectors and the worst of 120 days."""
    prices = read("markets/stock_prices.csv", range(1, 21))
    prices = prices[~np.isnan(prices).any(axis=1)]
    returns = np.diff(prices, axis=0) / prices[:-1]
    past, w, forecast = returns[:120], cp.Variable(20), cp.Parameter(20)
    traded = cp.norm1(w - 0.05)
    variance = cp.sum_squares((past - past.mean(axis=0)) @ w) / 120
    limits = [
        cp.sum(w) == 1,
        cp.norm1(w) <= 1.6,
        traded <= 0.5,
        cp.abs(np.tile(np.eye(4), 5) @ w) <= 0.4,
        cp.sum_largest(-past @ w, 6) / 6 <= 0.02,
    ]
    problem = cp.Problem(cp.Minimize(5 * variance - forecast @ w + traded / 1000), limits)
    return problem, w, np.stack([returns[100 + 12 * i :][:20].mean(axis=0) for i in range(ROWS)])


def control():
    """30 steps of a mass in the plane, which pays for fuel and for speeding."""
    start, state, thrust = cp.Parameter(4), cp.Variable((31, 4)), cp.Variable((30, 2))
    place, speed = state[:, :2], state[:, 2:]
    limits = [
        state[0] == start,
        place[1:] == place[:-1] + 0.1 * speed[:-1] + 0.005 * thrust,
        speed[1:] == speed[:-1] + 0.1 * thrust,
        cp.sum(cp.abs(thrust), axis=1) <= 1.5,
    ]
    cost = cp.sum_squares(state) + cp.sum_squares(thrust) / 10 + cp.sum(cp.abs(thrust))
    cost += 1e4 * cp.sum(cp.pos(cp.abs(speed) - 1))
    starts = np.random.default_rng(0).uniform(-1, 1, (ROWS, 4)) * [4, 4, 0.9, 0.9]
    return cp.Problem(cp.Minimize(cost), limits), thrust, starts


def battery():
    """A week of buying and selling power by the hour."""
    known = read("battery/storage_data.csv", 1)
    hours = np.flatnonzero(~np.isnan(known))
    weeks = np.interp(np.arange(168 * ROWS), hours, known[hours]).reshape(ROWS, 168)
    prices, (buy, sell, level) = (
        cp.Parameter(168),
        (cp.Variable(size, nonneg=True) for size in (168, 168, 169)),
    )
    limits = [level[0] == 0.5, cp.diff(level) == 0.9 * buy - sell]
    limits += [buy <= 0.5, sell <= 0.2, level <= 1]
    cost = prices @ (buy - sell) + (cp.sum_squares(buy) + cp.sum_squares(sell)) / 40
    return cp.Problem(cp.Minimize(cost), limits), buy, weeks


def ours(*arguments):
    return js.cvxpy.CvxpyLayer(*arguments)


def moreau(*arguments, **options):
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import MOREAU
    from cvxpylayers.jax import CvxpyLayer

    # CVXPY 1.9.4 takes bounds out of the rows for Moreau, and cvxpylayers 1.2.0 then loses them.
    MOREAU.DIR_CONE_KINDS = frozenset()
    return CvxpyLayer(*arguments, solver="MOREAU", solver_args=options)


def moreau_by_interior_points(*arguments):
    return moreau(*arguments, solver="ipm")


def moreau_at_our_accuracy(*arguments):
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-14)
    return moreau(*arguments, solver="ipm", ipm_settings=tolerances)


PEERS = {
    "Moreau": moreau,
    'Moreau, `solver="ipm"`': moreau_by_interior_points,
    "The same, to 1e-14": moreau_at_our_accuracy,
}


def weights_of(variable):
    return np.random.default_rng(0).standard_normal((ROWS, *variable.shape))


def run(model, contender):
    problem, variable, values = model()
    layer = contender(problem, problem.parameters(), [variable])

    def forward_and_backward(values, weights):
        found, pullback = jax.vjp(lambda values: layer(values)[0], values)
        return found, *pullback(weights)

    return measure(forward_and_backward, values, weights_of(variable), budget=2)


def reference(model, step=1e-6):
    """Clarabel's solutions, a change in each row's parameter, and the weighted sums' slopes."""
    problem, variable, values = model()
    changes = np.abs(values).mean() * np.random.default_rng(1).standard_normal(values.shape)

    def solve(value):
        problem.parameters()[0].value = value
        problem.solve("CLARABEL", tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-13)
        return variable.value

    below, at, above = (np.array([*map(solve, values + t * changes)]) for t in (-step, 0, step))
    rises = weights_of(variable) * (above - below) / (2 * step)
    return at, changes, rises.reshape(ROWS, -1).sum(axis=1)


def rows():
    for model in (portfolio, control, battery) if problems.DATA.exists() else (control,):
        solutions, changes, slopes = reference(model)
        runs = {label: isolated(run, model, peer) for label, peer in PEERS.items()}
        runs["jaxshadow"] = own = run(model, ours)
        for label, timed in runs.items():
            if timed is not None:
                found, gradients = timed.output
                pairs = (found, solutions), (np.sum(gradients * changes, axis=1), slopes)
                yield [
                    f"`{model.__name__}`",
                    label,
                    milliseconds(timed.seconds),
                    f"{timed.seconds / own.seconds:.2g}×",
                    *(f"{np.abs(a - b).max() / np.abs(b).max():.0e}" for a, b in pairs),
                    f"{timed.compile_seconds:.1f} s",
                ]


def main():
    header = ["Model", "Layer", "Time", "Over ours", "Value error", "Gradient error", "Compile"]
    yield Table("cvxpy", header, list(rows()))
