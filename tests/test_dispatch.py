"""The example that dispatches a MATPOWER case."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from examples import dispatch

# The cheap generator at bus 10 sends the line's 40 MW to bus 7, whose own makes the other 60.
CASE = """function mpc = two_buses
mpc.version = '2';
mpc.baseMVA = 100.0;
%% bus data
mpc.bus = [
	10	3	0	0	0	0;
	7	1	100	0	0	0;
];
mpc.gen = [
	10	0	0	0	0	1	100	1	200	0; % coal
	7	0	0	0	0	1	100	1	200	0;
	7	0	0	0	0	1	100	0	200	0;
];
mpc.gencost = [
	2	0	0	3	0	10	5;
	2	0	0	3	0.1	20	0;
	2	0	0	3	0	1	0;
];
mpc.branch = [
	10	7	0.01	0.1	0	40	0	0	0	0	1	-360	360;
];
"""


def written(folder, text, encoding="utf-8"):
    (folder / "case.m").write_bytes(text.encode(encoding))
    return folder / "case.m"


def test_cost_prices_and_gradient(tmp_path, capsys):
    cost, prices, gradient = dispatch.main(written(tmp_path, CASE))
    assert_allclose(cost, 10 * 40 + 5 + 0.1 * 60**2 + 20 * 60)
    assert_allclose(prices, [10, 20 + 0.2 * 60])
    assert_allclose(gradient, [0, 0.2], atol=1e-12)
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("1965.00 $/h", "bus 7: 32.0000", "bus 7: 2.0000e-01"))


@pytest.mark.parametrize(
    "old, new, encoding",
    [
        ("\n", "\r\n", "utf-8-sig"),
        ("\n", "\r", "utf-16"),
        ("coal", "Liège ]; mpc.gen = [", "latin-1"),
        ("%% bus data", "%{\nmpc.bus = [1];\n%}\n% mpc.baseMVA = 1;", "ascii"),
        ("0\t", "0, ", "ascii"),
        (";\n", "\n", "ascii"),
        (";\n\t", "; ", "ascii"),
        ("\t200\t0", "\t2e2 ... the least follows\n 0 9 Inf", "ascii"),
        ("\t-360\t360", "", "ascii"),
        ("\t-360\t360", "\t0\t0", "ascii"),
        ("3\t0\t10\t5", "2\t10\t5", "ascii"),
        ("\t1\t0;\n]", "\t1\t0;\n" + "2 0 0 3 9 9 9;" * 3 + "]", "ascii"),
        ("\t7\t1\t100\t0\t0\t0;", "\t7\t1\t90\t0\t10\t0;\n\t8\t4\t50\t0\t0\t0;", "ascii"),
        ("mpc.", "", "ascii"),
    ],
)
def test_other_ways_to_write_a_case(tmp_path, old, new, encoding):
    assert old in CASE
    expected = dispatch.read(written(tmp_path, CASE))
    found = dispatch.read(written(tmp_path, CASE.replace(old, new), encoding))
    assert_array_equal(found.A_eq.toarray(), expected.A_eq.toarray())
    for ours, theirs in zip(found._replace(A_eq=0), expected._replace(A_eq=0), strict=True):
        assert_array_equal(ours, theirs)


def test_a_line_without_a_rating_is_limited_by_its_angles(tmp_path):
    text = CASE.replace("\t40\t", "\t0\t").replace("-360\t360", "-10\t360")
    grid = dispatch.read(written(tmp_path, text))
    assert_allclose([grid.lower[-1], grid.upper[-1]], [-np.radians(10) * 0.1 / 0.0101, np.inf])


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("mpc.gencost", "mpc.other", "must set gencost"),
        ("\t0.1\t20", "\t0.1\ttwenty", "line 16 has 'twenty'"),
        ("\t1\t100\t0\t0\t0;", "\t1\t100\t0\t0;", "line 7 has 5 columns"),
        ("2\t0\t0\t3\t0.1", "1\t0\t0\t3\t0.1", "generator 2 has a piecewise linear"),
        ("3\t0.1\t20\t0", "4\t1\t0.1\t20\t0", "generator 2 is not a convex quadratic"),
        ("3\t0.1\t20\t0", "3\t0.1\t20", "generator 2 lacks"),
        ("\t10\t7\t", "\t10\t6\t", "names bus 6"),
        ("0.01\t0.1", "0\t0", "no impedance"),
        (
            "360;\n];\n",
            "360;\n];\nmpc.bus(:, PD) = mpc.bus(:, PD) / 1e3;",
            "line 22 changes a table",
        ),
        ("360;\n];\n", "360;\n];\nmpc.dcline = [\n10 7 1];", "DC lines"),
        ("360;\n];\n", "360;\n", "must set branch"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, old, new, message):
    assert old in CASE
    with pytest.raises(SystemExit, match=f"case.m.*{message}"):
        dispatch.main(written(tmp_path, CASE.replace(old, new)))
