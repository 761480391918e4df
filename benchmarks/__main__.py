"""Run the benchmarks, print their tables, and optionally put them into docs/benchmarks.md."""

import argparse
import importlib
import pkgutil

from benchmarks import harness, suites

names = [module.name for module in pkgutil.iter_modules(suites.__path__)]
parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("suites", nargs="*", help=f"any of {', '.join(names)}; by default all")
parser.add_argument("--write", action="store_true", help="replace the tables in the docs")
options = parser.parse_args()
if unknown := set(options.suites) - set(names):
    parser.error(f"no suite is called {', '.join(unknown)}; choose from {', '.join(names)}")

print(harness.describe_machine(), end="\n\n")
for name in options.suites or names:
    for table in importlib.import_module(f"benchmarks.suites.{name}").main():
        print(f"{table.name}\n{table.markdown()}\n", flush=True)
        if options.write:
            table.write()
