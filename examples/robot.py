"""Solve each control step of a robot under `jit`, and print its certificate and its time.

The file is a NumPy archive of quadratic programs, named as in github.com/qpsolvers/mpc_qpbenchmark
and ik_qpbenchmark: minimize x'Px/2 + q'x with Gx ≤ h, Ax = b and lb ≤ x ≤ ub. It holds one program,
or several along a first axis, in which an array without that axis serves every step.
"""

import argparse
import time

import jax
import numpy as np

import jaxshadow as js

RANKS = dict(P=2, q=1, G=2, h=1, A=2, b=1, lb=1, ub=1)
PICKLED_NONE_BYTES = 300


def read(path):
    """The archive's arrays, each with a first axis of steps."""
    try:
        with np.load(path) as file:
            arrays = {key: as_numbers(file, key) for key in RANKS if key in file}
    except Exception as error:  # A damaged file can fail in any of the reader's layers.
        raise SystemExit(f"Cannot read {path} as an .npz archive of numbers: {error}") from None
    arrays = {key: array for key, array in arrays.items() if array is not None}
    if not {"P", "q"} <= set(arrays):
        raise SystemExit(f"{path} must hold P and q, but of its kind has only {sorted(arrays)}.")
    steps = {len(array) for key, array in arrays.items() if array.ndim > RANKS[key]} or {1}
    if len(steps) > 1 or 0 in steps:
        raise SystemExit(
            f"The arrays of {path} must agree on some steps, but have {sorted(steps)}."
        )
    return {
        key: array if array.ndim > RANKS[key] else np.broadcast_to(array, (*steps, *array.shape))
        for key, array in arrays.items()
    }


def as_numbers(file, key):
    """Those projects save an absent array as a pickled None, which is never unpickled here."""
    try:
        return np.asarray(file[key], float)
    except ValueError:
        if file.zip.getinfo(f"{key}.npy").file_size > PICKLED_NONE_BYTES:
            raise
        return None


def solve(step):
    polytope = js.Polytope(*(step.get(key) for key in ("G", "h", "A", "b", "lb", "ub")))
    return js.solve(js.Quadratic(step["P"], step["q"]), polytope)


def main(path):
    steps = jax.device_put(read(path))
    run, times = jax.jit(lambda steps: jax.lax.map(solve, steps)), []
    for _ in range(2):
        start = time.perf_counter()
        try:
            results = jax.block_until_ready(run(steps))
        except ValueError as error:
            raise SystemExit(f"{path} does not hold quadratic programs: {error}") from None
        times.append(time.perf_counter() - start)

    count, n = results.x.shape
    print(f"{int(results.success.sum())} of {count} steps solved, in {n} variables")
    for step in np.flatnonzero(~results.success):
        print(f"Step {step}: {js.Status(int(results.status[step])).message}")
    gap, residual = results.gap.max(), results.residual.max()
    print(f"Certificate: the gap is at most {gap:.1e}, and the residual {residual:.1e}")
    print(
        f"Time: {1e6 * times[1] / count:,.0f} µs a step, after {times[0]:.1f} s for the first call"
    )
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the path to a robot's .npz file")
    jax.config.update("jax_enable_x64", True)
    raise SystemExit(0 if main(parser.parse_args().path).success.all() else 1)
