"""Runs the benchmarks that are named, or all of them, each in a process of its own."""

import subprocess
import sys

NAMES = (
    "case1",
    "coupled",
    "neural",
    "field_split",
    "layered",
    "flow",
    "opengeosys",
    "steps",
    "fields",
    "waiting",
    "spe10",
    "budget",
    "scaling",
    "tables",
    "egms",
    "kills",
    "series",
    "sites",
    "rock",
    "valley",
    "columns",
    "coverage",
    "posterior",
    "plans",
    "whitening",
    "reservoir",
    "groningen",
    "reek",
    "least_squares",
    "own_code",
    "export",
    "laws",
    "hunt",
    "gpu",
)

failed = [
    name
    for name in sys.argv[1:] or NAMES
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode
]
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
