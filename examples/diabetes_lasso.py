"""Predict the course of diabetes from ten measurements, with a bound on the weights' ℓ1 norm.

The data is that of Efron, Hastie, Johnstone and Tibshirani, which ships with scikit-learn.
"""

import jax
from sklearn.datasets import load_diabetes

import jaxshadow as js


@jax.jit
def lasso(features, target, radius):
    return js.solve(js.LeastSquares(features, target), js.L1Ball(features.shape[1], radius))


def main(radius=1000.0):
    data = load_diabetes()
    result = lasso(data.data, data.target - data.target.mean(), radius).raise_on_failure()

    print(f"Least squares on {len(data.target)} patients, with |weights|_1 <= {radius:g}\n")
    for name, weight in zip(data.feature_names, result.x.tolist(), strict=True):
        print(f"  {name:<4}{weight:10.3f}")
    print(f"\n{result}")
    print(f"\nCertificate: no feasible weights lower the value by more than {result.gap:.1e}.")
    return result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
