"""Find an aeroplane in each frame of five videos, among 20 candidate boxes a frame.

The problem is the co-localization relaxation of Joulin, Tang and Fei-Fei. Its data is
aeroplane_data_small.mat, from github.com/Simon-Lacoste-Julien/linearFW. Consecutive frames are
fully linked, so the boxes' shares of the flow range over one simplex for each frame.
"""

import argparse

import jax
import scipy.io

import jaxshadow as js

BOXES = 20


def read(path):
    """The matrix and the vector of the objective."""
    try:
        with open(path, "rb") as file:
            data = scipy.io.loadmat(file)
    except Exception as error:  # A damaged file can fail in any of the reader's layers.
        raise SystemExit(
            f"Cannot read {path} as a MATLAB file (version 4 to 7.2): {error}"
        ) from None
    size = data["b"].size if "b" in data else 0
    if "A" not in data or not size or size % BOXES or data["A"].shape != (size, size):
        raise SystemExit(
            f"{path} must hold a square A and a vector b, with {BOXES} entries a frame."
        )
    return data["A"], data["b"]


@jax.jit
def localize(objective):
    frames = js.Stack(js.Simplex(BOXES), objective.c.size // BOXES)
    return js.solve(objective, frames, tol=1e-10)


def main(path):
    result = localize(js.Quadratic(*read(path))).raise_on_failure()
    print(result)
    print("Best box in each frame:", *result.x.argmax(axis=1).tolist())
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the path to aeroplane_data_small.mat")
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().path)
