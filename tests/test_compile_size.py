"""The time to compile follows the number of kernels, so that number is bounded."""

import jax
import pytest

from benchmarks.suites.first_calls import PROGRAMS

# For each of the benchmark's programs in turn, under the suite's flags.
MOST_KERNELS = [175, 585, 400, 400]


@pytest.mark.lenient
@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="another XLA fuses otherwise")
@pytest.mark.parametrize(("name", "most"), list(zip(PROGRAMS, MOST_KERNELS, strict=True)))
def test_kernels(name, most):
    build, ours, _ = PROGRAMS[name]
    function, arguments = build(ours)
    assert 0 < jax.jit(function).lower(*arguments).compile().as_text().count(" fusion(") <= most
