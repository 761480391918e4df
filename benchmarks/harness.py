"""Timing, isolation and tables, shared by all benchmarks."""

import os
import pickle
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"


def describe_machine():
    return (
        f"Device: {jax.devices()[0].device_kind}, {os.cpu_count()} cores. "
        f"Python {platform.python_version()}, JAX {jax.__version__}."
    )


def warm_seconds(function, *args, budget=1.5):
    """The median time of a call, after one that is not counted, over about `budget` seconds."""
    jax.block_until_ready(function(*args))
    times = []
    while len(times) < 3 or sum(times) < budget:
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        times.append(time.perf_counter() - start)
    return statistics.median(times)


class Measurement(NamedTuple):
    output: object
    seconds: float
    compile_seconds: float
    """Tracing, lowering and compiling."""
    scratch_bytes: int
    """What the compiled program needs beyond its arguments and results."""


def measure(function, *args, budget=1.5):
    """Compile `function` for the device that JAX finds, and time it."""
    args = jax.device_put(args)
    # The compiler's own start-up is not charged to whichever program comes first.
    jax.jit(lambda x: x + 1)(1.0).block_until_ready()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*args).compile()
    compile_seconds = time.perf_counter() - start
    return Measurement(
        jax.device_get(compiled(*args)),
        warm_seconds(compiled, *args, budget=budget),
        compile_seconds,
        compiled.memory_analysis().temp_size_in_bytes,
    )


def isolated(function, *args, timeout=300):
    """`function(*args)` in a process of its own, or None, with the reason, if that fails."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "call.pickle"
        file.write_bytes(pickle.dumps((function, args)))
        script = (
            "import pickle, pathlib, sys, benchmarks.harness; file = pathlib.Path(sys.argv[1]); "
            "function, args = pickle.loads(file.read_bytes()); "
            "file.write_bytes(pickle.dumps(function(*args)))"
        )
        try:
            run = subprocess.run(
                [sys.executable, "-c", script, file], cwd=ROOT, timeout=timeout, capture_output=True
            )
        except subprocess.TimeoutExpired:
            print(f"{function.__name__} took more than {timeout} s", file=sys.stderr)
            return None
        if run.returncode:
            print(f"{function.__name__} failed:\n{run.stderr.decode()[-2000:]}", file=sys.stderr)
            return None
        return pickle.loads(file.read_bytes())


def milliseconds(seconds):
    return f"{float(f'{1e3 * seconds:.3g}'):,g} ms"


def megabytes(size):
    return f"{float(f'{size / 1e6:.3g}'):,g} MB"


class Table(NamedTuple):
    name: str
    """In the docs, the table stands between `<!-- name -->` and `<!-- end -->`."""
    header: list
    rows: list

    def markdown(self):
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)

    def write(self, page=PAGE):
        opening = f"<!-- {self.name} -->\n"
        block = f"{opening}{self.markdown()}\n<!-- end -->"
        pattern = re.escape(opening) + ".*?<!-- end -->"
        text, found = re.subn(pattern, lambda _: block, page.read_text(), flags=re.S)
        page.write_text(text if found else f"{text}\n{block}\n")
