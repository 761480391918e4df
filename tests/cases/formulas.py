"""`Constraints`, with points that are arrays and dicts."""

import jax.numpy as jnp
import numpy as np

import jaxshadow as js
from tests.cases.case import Case
from tests.reference import Constraints


def rule(z, start, gain):
    return {
        "start": z["x"][0] == start,
        "motion": jnp.diff(z["x"]) == gain * z["u"],
        "thrust": jnp.abs(z["u"]) <= 0.5,
        "end": 0.25 >= z["x"][-1] + z["u"].sum(),  # noqa: SIM300
    }


def describe(start, gain):
    """A flat point is u, then x."""
    motion = np.c_[-gain * np.eye(2), np.diff(np.eye(3), axis=0)]
    E, limits = np.r_[[[0, 0, 1, 0, 0]], motion], np.r_[0.5, 0.5, [np.inf] * 3]
    return Constraints.of(5, [1, 1, 0, 0, 1], [0.25], E, [start, 0, 0], -limits, limits)


CASES = [
    Case(
        "Constraints on a dict",
        dict(start=0.125, gain=0.75),
        lambda start, gain: js.Constraints(rule, {"u": (2,), "x": (3,)}, args=(start, gain)),
        describe,
        {"u": (2,), "x": (3,)},
    )
]
