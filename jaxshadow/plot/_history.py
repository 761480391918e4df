"""The progress of several solves."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jaxshadow._solve.result import Counts, Result

_QUANTITIES = ("steps", "gap", "value", *Counts._fields)


def history(
    results: Result | Sequence[Result] | Mapping[str, Result],
    quantity: str = "gap",
    *,
    against: str = "steps",
    ax: Axes | None = None,
) -> Axes:
    """Draw one line for each solve that was run with `history=True`.

    Args:
        results: a result, a sequence of them, or a mapping from the labels for a legend. A batch
            from `vmap` gives one line for each row.
        quantity: "gap", on a logarithmic scale; "value"; or a running total, named as in `counts`.
        against: "steps", or any of the above, such as "gradients".
        ax: where to draw; by default a new figure.

    >>> result = js.solve(lambda x: jnp.sum(x**4), js.Simplex(2), [1.0, 0.0], history=True)
    >>> js.plot.history({"Shadow-CG": result}).get_ylabel()
    'gap'
    """
    for argument, name in (("quantity", quantity), ("against", against)):
        if name not in _QUANTITIES:
            raise ValueError(f"{argument} must be one of {_QUANTITIES}, but is {name!r}.")
    if isinstance(results, Mapping):
        labelled: list[tuple[str | None, Result]] = list(results.items())
    else:
        labelled = [(None, one) for one in ([results] if isinstance(results, Result) else results)]
    lines = [(label, _series(one, against), _series(one, quantity)) for label, one in labelled]

    ax = plt.figure(layout="constrained").add_subplot() if ax is None else ax
    for label, across, up in lines:
        (first,) = ax.plot(across[0], up[0], label=label)
        for row in zip(across[1:], up[1:], strict=True):
            ax.plot(*row, color=first.get_color())
    if quantity == "gap" and any(np.any(row > 0) for _, _, up in lines for row in up):
        ax.set_yscale("log")  # A gap of 0 then runs off the bottom.
    ax.set(xlabel=against.replace("_", " "), ylabel=quantity.replace("_", " "))
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def _series(result: Result, name: str) -> list[np.ndarray]:
    """For each solve of a batch, the entries from its start to its last step."""
    if not isinstance(result, Result):
        raise TypeError(f"results must come from solve, but one is a {type(result).__name__}.")
    if result.history is None:
        raise ValueError("A result has no history. Pass history=True to solve.")
    value, gap, counts = result.history
    steps = np.broadcast_to(np.arange(value.shape[-1]), value.shape)
    columns = {"steps": steps, "gap": gap, "value": value, **counts._asdict()}
    rows = np.asarray(columns[name], float).reshape(-1, value.shape[-1])
    return [row[: last + 1] for row, last in zip(rows, np.ravel(result.steps), strict=True)]
