"""Dispatch a power grid at least cost, and print its prices and how one moves with the loads.

The file is a MATPOWER case, such as those of github.com/power-grid-lib/pglib-opf. The model is the
DC optimal power flow behind PGLib's published costs: it has no losses, taps or phase shifts.
"""

import argparse
import re
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

import jaxshadow as js

# The columns that are needed, as MATPOWER's manual names them.
BUS_I, BUS_TYPE, PD, GS = 0, 1, 2, 4
GEN_BUS, GEN_STATUS, PMAX, PMIN = 0, 7, 8, 9
F_BUS, T_BUS, BR_R, BR_X, RATE_A, BR_STATUS, ANGMIN, ANGMAX = 0, 1, 2, 3, 5, 10, 11, 12
MODEL, NCOST, COST = 0, 3, 4
WIDTHS = dict(bus=GS + 1, gen=PMIN + 1, branch=BR_STATUS + 1, gencost=COST + 1)
REFERENCE, ISOLATED, POLYNOMIAL = 3, 4, 2
SHOWN = 5


class CaseError(ValueError):
    """Something in a case that cannot be read, or that the model has no place for."""


class Grid(NamedTuple):
    """The variables are generation, then the buses' angles, then the lines' flows, per unit."""

    curvatures: np.ndarray
    costs: np.ndarray
    fixed_cost: float
    A_eq: sp.csr_array
    """The balance at each bus, then Ohm's law on each line."""
    lower: np.ndarray
    upper: np.ndarray
    buses: np.ndarray
    loads: np.ndarray
    """In MW."""
    base: float
    """The MW in one unit."""


def code_of(data):
    """The file's lines without their comments. A continued line ends in `...`."""
    is_wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    text = data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    text = re.sub(r"\r\n?", "\n", text)
    block = r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$"
    text = re.sub(block, lambda found: "\n" * found[0].count("\n"), text, flags=re.S | re.M)
    return re.sub(r"(\.\.\.).*|[%#].*", lambda found: found[1] or "", text)


def read_tables(code):
    """The base power, and the four tables."""

    def line_of(position):
        return code.count("\n", 0, position) + 1

    def assignment(name, value):
        found = list(re.finditer(rf"(?:^|[;,])[ \t]*(?:\w+\.)?{name}\s*=\s*{value}", code, re.M))
        if len(found) != 1:
            raise CaseError(
                f"it must set {name} to plain numbers once, but does {len(found)} times"
            )
        return found[0]

    def number(word, position):
        try:
            if np.isnan(value := float(re.sub("[dD]", "e", word))):
                raise ValueError
        except ValueError:
            raise CaseError(f"line {line_of(position)} has {word!r} in place of a number") from None
        return value

    def table(name):
        body, rows = assignment(name, r"\[([^]]*)\][ \t]*(?=[;,]|$)"), []
        for row in re.finditer(r"(?:\.\.\.\n|[^;\n])+", body[1]):
            position = body.start(1) + row.start()
            if words := re.sub(r"\.\.\.\n|,", " ", row[0]).split():
                rows.append([number(word, position) for word in words])
                if len(words) < WIDTHS[name] or (len(words) != len(rows[0]) and name != "gencost"):
                    raise CaseError(
                        f"line {line_of(position)} has {len(words)} columns, where the rows of "
                        f"{name} need the same number, and at least {WIDTHS[name]}"
                    )
        if not rows and name != "branch":
            raise CaseError(f"its table {name} is empty")
        width = max(map(len, rows), default=WIDTHS[name])
        return np.array([row + [np.nan] * (width - len(row)) for row in rows]).reshape(-1, width)

    if edit := re.search(rf"\b(?:{'|'.join(WIDTHS)})\s*\([^=\n]*\)\s*[-+*/]?=(?!=)", code):
        raise CaseError(
            f"line {line_of(edit.start())} changes a table by MATLAB code. Load the case in "
            "MATPOWER, and write it out with savecase"
        )
    if link := re.search(r"\bdcline\s*=\s*\[\s*[^]\s]", code):
        raise CaseError(f"line {line_of(link.start())} has DC lines, which this model lacks")
    found = assignment("baseMVA", r"([^;,\n]+)")
    if not 0 < (base := number(found[1].strip(), found.start(1))) < np.inf:
        raise CaseError(f"baseMVA must be positive, but is {base}")
    return base, *map(table, WIDTHS)


def polynomials(gencost, is_on):
    """The quadratic, linear and constant terms of each running generator's cost."""
    if len(gencost) not in (len(is_on), 2 * len(is_on)):  # A second half prices reactive power.
        raise CaseError(f"it has {len(is_on)} generators, but {len(gencost)} rows of gencost")
    terms = np.zeros((len(is_on), 3))
    for index in np.flatnonzero(is_on):
        row = gencost[index]
        given = np.trim_zeros(row[COST : COST + int(row[NCOST])], "f")
        if row[MODEL] != POLYNOMIAL:
            raise CaseError(f"generator {index + 1} has a piecewise linear cost, not a polynomial")
        if COST + row[NCOST] > len(row) or not np.isfinite(given).all():
            raise CaseError(f"generator {index + 1} lacks some of its {row[NCOST]:g} cost terms")
        if len(given) > 3 or (len(given) == 3 and given[0] < 0):
            raise CaseError(f"the cost of generator {index + 1} is not a convex quadratic")
        terms[index, 3 - len(given) :] = given
    return terms[is_on].T


def flow_limits(branch, susceptance, base):
    """By each line's rating and its angles. MATPOWER writes 0 for no limit, or 360 degrees."""
    rating = np.where(branch[:, RATE_A] > 0, branch[:, RATE_A] / base, np.inf)
    angles = branch[:, [ANGMIN, ANGMAX]] if branch.shape[1] > ANGMAX else 0 * branch[:, :2]
    is_open = (np.abs(angles) >= 360) | ~angles.any(axis=1, keepdims=True)
    angles = np.where(is_open, [-np.inf, np.inf], np.radians(angles))
    flows = np.sort(np.where(susceptance[:, None] == 0, 0, angles) * susceptance[:, None])
    return np.maximum(flows[:, 0], -rating), np.minimum(flows[:, 1], rating)


def read(path):
    base, bus, gen, branch, gencost = read_tables(code_of(Path(path).read_bytes()))
    if len(np.unique(bus[:, BUS_I])) < len(bus):
        raise CaseError("two of its buses have one number")
    for name, numbers in ("gen", gen[:, GEN_BUS]), ("branch", branch[:, [F_BUS, T_BUS]]):
        if len(unknown := np.setdiff1d(numbers, bus[:, BUS_I])):
            raise CaseError(f"its table {name} names bus {unknown[0]:g}, which is not in bus")
    bus = bus[bus[:, BUS_TYPE] != ISOLATED]
    buses, by_number = bus[:, BUS_I], np.argsort(bus[:, BUS_I])
    is_on = (gen[:, GEN_STATUS] > 0) & np.isin(gen[:, GEN_BUS], buses)
    quadratic, linear, constant = polynomials(gencost, is_on)
    is_closed = (branch[:, BR_STATUS] > 0) & np.isin(branch[:, [F_BUS, T_BUS]], buses).all(axis=1)
    gen, branch = gen[is_on], branch[is_closed]

    def attached(numbers):
        rows = by_number[np.searchsorted(buses[by_number], numbers)]
        places = rows, np.arange(len(numbers))
        return sp.csr_array((np.ones(len(numbers)), places), (len(buses), len(numbers)))

    squares = branch[:, BR_R] ** 2 + branch[:, BR_X] ** 2
    if not squares.all():
        start, end = branch[np.argmin(squares), [F_BUS, T_BUS]]
        raise CaseError(f"the line from bus {start:g} to bus {end:g} has no impedance")
    susceptance = branch[:, BR_X] / squares
    inflow = attached(branch[:, T_BUS]) - attached(branch[:, F_BUS])
    balance = [attached(gen[:, GEN_BUS]), None, inflow]
    ohm = [None, inflow.T.multiply(susceptance[:, None]), sp.eye_array(len(branch))]
    angle = np.where(bus[:, BUS_TYPE] == REFERENCE, 0, np.inf)
    least, most = flow_limits(branch, susceptance, base)
    others = (0, len(buses) + len(branch))
    return Grid(
        curvatures=np.pad(2 * quadratic * base**2, others),
        costs=np.pad(linear * base, others),
        fixed_cost=constant.sum(),
        A_eq=sp.block_array([balance, ohm], format="csr"),
        lower=np.concatenate([gen[:, PMIN] / base, -angle, least]),
        upper=np.concatenate([gen[:, PMAX] / base, angle, most]),
        buses=buses.astype(int),
        loads=bus[:, PD] + bus[:, GS],
        base=base,
    )


def dispatch(grid, loads):
    """The solve for these loads, and the price of a further MW at each bus."""
    b_eq = jax.numpy.pad(loads / grid.base, (0, grid.A_eq.shape[0] - len(loads)))
    feasible = js.SparsePolytope(A_eq=grid.A_eq, b_eq=b_eq, lower=grid.lower, upper=grid.upper)
    result = js.solve(js.Quadratic(grid.curvatures, grid.costs), feasible)
    return result, -result.multipliers["b_eq"][: len(loads)] / grid.base


def main(path):
    def highest_price(loads):
        result, prices = dispatch(grid, loads)
        return prices[prices.argmax()], (result, prices)

    try:
        grid = read(path)
        gradient, (result, prices) = jax.jit(jax.grad(highest_price, has_aux=True))(grid.loads)
    except (OSError, ValueError) as error:
        raise SystemExit(f"Cannot use {path} as a MATPOWER case: {error}") from None
    if not result.success:
        raise SystemExit(f"There is no dispatch. {js.Status(int(result.status)).message}")

    cost, prices, gradient = (
        float(result.value) + grid.fixed_cost,
        *map(np.array, (prices, gradient)),
    )
    print(f"Cost: {cost:.2f} $/h, for {grid.loads.sum():.1f} MW at {len(prices)} buses")
    print(f"Prices: from {prices.min():.4f} to {prices.max():.4f} $/MWh. The highest:")
    for index in np.argsort(-prices.round(6), kind="stable")[:SHOWN]:
        print(f"  bus {grid.buses[index]}: {prices[index]:.4f}")
    print(f"Gradient of the price at bus {grid.buses[prices.argmax()]}, in $/MWh per MW of load:")
    moving = np.flatnonzero(np.abs(gradient) > 1e-9)
    for index in moving[np.argsort(-np.abs(gradient[moving]).round(9), kind="stable")[:SHOWN]]:
        print(f"  bus {grid.buses[index]}: {gradient[index]:.4e}")
    if not len(moving):
        print("  0 at every bus: the generators that set it have linear costs")
    return cost, prices, gradient


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the path to a MATPOWER case, such as case300_ieee.m")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().path)
