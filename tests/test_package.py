"""The package as a whole: its names, its imports and its wheel."""

import ast
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

import jaxshadow as js
from tests.pages import ROOT

# A module may import from its own layer and from those before it.
LAYERS = """
_cpu _numerics _linalg _searches _program _formulas _sets _geometry _flow _solve _layer _modules
_cvxpy
""".split()  # noqa: SIM905

# Released names stay for good: this list only grows.
PUBLIC = """
AbstractPolytope AwayFrankWolfe Birkhoff Box CappedSimplex Constraints ConvexHull Curve DICG Flow
FlowPolytope FrankWolfe L1Ball LeastSquares Monotone PairwiseFrankWolfe Permutahedron Polytope
Product ProjectedGradient Quadratic Result ShadowCG ShadowCG2 ShadowWalk Simplex SparsePolytope
Stack Status Transport conflict explain in_face_shadow project projection_curve projection_layer
shadow shadow_flow solve
"""


def python(*arguments, cwd):
    run = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, capture_output=True, text=True, timeout=300
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


def test_public_names():
    assert sorted(js.__all__) == PUBLIC.split()
    assert {name for name in vars(js) if not name.startswith("_")} <= {
        *js.__all__,
        "cvxpy",
        "linen",
        "losses",
        "nnx",
        "optax",
        "plot",
    }


def test_imports_point_down():
    def rank(name):
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)

    for file in (ROOT / "jaxshadow").rglob("*.py"):
        layer = file.relative_to(ROOT / "jaxshadow").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxshadow"):
                imported = f"{node.module}.{node.names[0].name}".split(".")[1]
                assert rank(imported) <= rank(layer), f"{file} imports {node.module}"


def test_wheel_works_alone_and_loads_no_extra(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "jaxshadow", source / "jaxshadow")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    python("-c", "from setuptools import build_meta; build_meta.build_wheel('dist')", cwd=source)
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert (site / "jaxshadow" / "py.typed").exists() and list(site.rglob("LICENSE"))

    program = """
import sys, jax, scipy.sparse
sys.modules.pop("pytest", None)  # With NumPy 2.6, SciPy imports it if it is installed.
before = dict(jax.config.values)
import jaxshadow as js
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"cvxpy", "flax", "matplotlib", "sklearn", "pytest", "optax"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
print(js.__file__, js.project(js.Simplex(2), [3, 0]).tolist())
"""
    assert (
        python("-c", program, cwd=site).strip()
        == f"{site / 'jaxshadow' / '__init__.py'} [1.0, 0.0]"
    )


@pytest.mark.parametrize(
    "change",
    [
        "os.environ['JAXSHADOW_MERGED_KERNELS'] = '0'",
        "jaxlib.__version__ = '99.0.0'",
        "jax.__version__ = '99.0.0'",
        "del jax.extend.core.DebugInfo",
        "del jax.interpreters.partial_eval.dce_rules",
    ],
)
def test_the_package_does_without_merged_kernels(change):
    program = f"""
import os, sys, jax, jaxlib, jax.experimental.sparse, jax.extend.core
{change}
import jaxshadow as js
assert "jaxshadow._cpu.routines" not in sys.modules
program = jax.jit(js.Polytope(A_ub=[[1, 1]], b_ub=1).contains).lower(jax.numpy.ones(2))
assert "xla_cpu_small_call" not in program.as_text()
"""
    python("-c", program, cwd=ROOT)


def test_the_switch_refuses_other_values(monkeypatch):
    monkeypatch.setenv("JAXSHADOW_MERGED_KERNELS", "off")
    with pytest.raises(ValueError, match="Set it to 0"):
        js._cpu.load()


def test_unpublished_interfaces_stay_with_the_merged_kernels():
    for file in (ROOT / "jaxshadow").rglob("*.py"):
        if file.parent.name != "_cpu":
            found = re.search(
                r"jax\._src|jax\.interpreters|jaxlib|xla_metadata", file.read_text("utf-8")
            )
            assert not found, file
