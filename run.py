"""Run a task in a virtual environment, `.venv`, which is set up first if need be.

python3 run.py example            solve a constrained lasso on the diabetes data
python3 run.py test [ARG ...]     run the tests, with any arguments for pytest
python3 run.py lint               run ruff and mypy
python3 run.py benchmarks [...]   run the benchmarks; add --help for the choices
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

# For each task, the extra that it needs and its commands.
TASKS = {
    "example": ("examples", ["examples/diabetes_lasso.py"]),
    "test": ("test", ["-m pytest -n auto --maxprocesses 8 --dist loadfile"]),
    "lint": ("test", ["-m ruff check", "-m ruff format --check", "-m mypy"]),
    "benchmarks": ("benchmarks", ["-m benchmarks"]),
}


def install(extra: str) -> None:
    requirements = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()[:16]
    enough = "*" if extra == "examples" else extra  # Every task's extra includes "examples".
    if any(ENVIRONMENT.glob(f"installed-{enough}-{requirements}")):
        return
    print(f"Installing jaxshadow[{extra}] into {ENVIRONMENT.name}", file=sys.stderr, flush=True)
    if not any(ENVIRONMENT.glob("installed-*")):
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    # Most modules are never imported, and Python compiles the others when they are.
    call("-m", "pip", "install", "--quiet", "--no-compile", "--editable", f".[{extra}]")
    (ENVIRONMENT / f"installed-{extra}-{requirements}").touch()


def call(*arguments: str) -> None:
    if status := subprocess.call([PYTHON, *arguments], cwd=ROOT):
        sys.exit(status)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxshadow needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extra, commands = TASKS[sys.argv[1]]
    install(extra)
    for command in commands:
        call(*command.split(), *sys.argv[2:])


if __name__ == "__main__":
    main()
