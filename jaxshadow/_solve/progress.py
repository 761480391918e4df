"""The opt-in progress bar: the package's only host callback."""

import math
import sys
import time
from typing import Any

import jax
from jax import Array

from jaxshadow._numerics.status import Status

_WIDTH = 24
_SECONDS_BETWEEN_DRAWS = 0.1


class ProgressBar:
    """Shows on standard error how many of the digits to the tolerance have been gained."""

    def __init__(self) -> None:
        self._drawn_at = -math.inf

    def update(self, steps: Array, value: Array, share: Array) -> None:
        jax.debug.callback(self._update, steps, value, share)

    def close(self, steps: Array, value: Array, share: Array, status: Array) -> None:
        jax.debug.callback(self._close, steps, value, share, status)

    def _update(self, steps: Any, value: Any, share: Any) -> None:
        if time.monotonic() - self._drawn_at >= _SECONDS_BETWEEN_DRAWS:
            self._drawn_at = time.monotonic()
            _draw(steps, value, share, "")

    def _close(self, steps: Any, value: Any, share: Any, status: Any) -> None:
        outcome = Status(int(status))
        self._drawn_at = -math.inf
        _draw(steps, value, 1 if outcome == Status.SUCCESS else share, f"  {outcome.name}\n")


def _draw(steps: Any, value: Any, share: Any, ending: str) -> None:
    filled = round(_WIDTH * min(float(share), 1)) if float(share) > 0 else 0
    bar = "#" * filled + "-" * (_WIDTH - filled)
    sys.stderr.write(f"\rsolve [{bar}] step {int(steps)}  value {float(value):<14.8g}{ending}")
    sys.stderr.flush()
