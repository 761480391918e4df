"""The benchmarks' problems are the ones that the targets are stated on."""

import pytest
from numpy.testing import assert_allclose, assert_equal

from benchmarks import problems
from tests.reference import shared_module


@pytest.mark.parametrize("name", ["video", "lasso", "layer", "tall_layer"])
def test_generated_problem(name):
    stated = getattr(shared_module("workloads"), name)()
    for field, value in vars(getattr(problems, name)()).items():
        assert_allclose(value, getattr(stated, field), rtol=1e-13)


def test_arrays_and_quadratic_programs():
    workloads = shared_module("workloads")
    assert_equal(problems.logits(), workloads.logits())
    assert_equal(problems.scores(), workloads.scores())
    for name, stated in workloads.maros_meszaros().items():
        assert_equal(vars(problems.maros_meszaros(name)), stated._asdict())
