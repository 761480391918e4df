"""Pictures of sets, projection curves, directions and histories. This module needs matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. Points with 2 entries are
drawn in a plane, and points with 3 on 3-D axes. What is drawn has labels for `ax.legend()`.

>>> square = js.Box([0, 0], [1, 1])
>>> ax = js.plot.curve(square, [0.2, 0.0], [-2.0, -1.0])
>>> ax = js.plot.directions(square, [0.2, 0.0], [-2.0, -1.0], ax=ax)
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxshadow.plot needs matplotlib, which could not be imported. Run "
        '`pip install matplotlib`, or `pip install ".[plot]"` in a clone of jaxshadow.'
    ) from error

from jaxshadow.plot._geometry import curve, directions, polytope
from jaxshadow.plot._history import history

__all__ = ["curve", "directions", "history", "polytope"]
