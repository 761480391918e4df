"""The sets of flows."""

import numpy as np

import jaxshadow as js
from tests.cases.case import Case
from tests.reference import Constraints


def flows(tails, heads):
    nodes = np.unique(np.r_[tails, heads])[:, None]
    incidence = (nodes == heads) * 1.0 - (nodes == tails)
    demand = 1.0 * ~np.isin(nodes[:, 0], tails) - ~np.isin(nodes[:, 0], heads)
    return Constraints.of(len(tails), E=incidence, f=demand, lower=0)


def plans(row_sums, column_sums):
    m, n = len(row_sums), len(column_sums)
    sums = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])
    return Constraints.of(m * n, E=sums, f=np.r_[row_sums, column_sums], lower=0)


def equal_totals(rng):
    rows, columns = rng.standard_normal(3), rng.standard_normal(4)
    return dict(row_sums=rows, column_sums=columns + (rows.sum() - columns.sum()) / 4)


# From node 5 to node 1, in no order, with a parallel pair and an edge that skips all the others.
TAILS = [3, 5, 0, 5, 7, 3, 0, 5, 2, 7, 3]
HEADS = [7, 3, 7, 0, 1, 2, 2, 1, 1, 2, 7]

CASES = [
    Case(
        "FlowPolytope",
        {},
        lambda: js.FlowPolytope(TAILS, HEADS),
        lambda: flows(TAILS, HEADS),
        (11,),
    ),
    Case(
        "Transport",
        # No rows have the total of any columns, where the projection would have a kink.
        dict(row_sums=[0.5, 1.25, 0.75], column_sums=np.array([5, 9, 25, 41]) / 32),
        js.Transport,
        plans,
        (3, 4),
        equal_totals,
    ),
    Case("Birkhoff", {}, lambda: js.Birkhoff(4), lambda: plans(np.ones(4), np.ones(4)), (4, 4)),
]
