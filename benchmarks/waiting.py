"""How long a user waits: for a first run's kernels, and for a warm run of the README's case."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import EXAMPLES, fastest, show

README = Path(__file__).parents[1] / "README.md"
VISCO = Path(sys.executable).with_name("visco")
FIRST_STEP = """
import sys, firedrake_visco as fv
fv.Simulation(fv.Case(sys.argv[1]).simulations[0].model, [0, 1], "top").run()
"""


def compiling(folder):
    """The seconds of a first run and of a second; and how many kernels a run with other numbers adds."""
    # Firedrake has put each of this process's caches into the environment.
    environment = {key: value for key, value in os.environ.items() if not key.endswith("CACHE_DIR")}
    environment["FIREDRAKE_CACHE_DIR"] = str(folder / "cache")
    text = (EXAMPLES / "injection_forward.toml").read_text()
    other = text
    for old, new in {"4 km": "5 km", "10, 10": "9, 11", "12 GPa": "9 GPa", "0.8": "0.7", "4000 m": "300 m"}.items():
        other = other.replace(old, new)
    seconds = []
    libraries = []
    for case in (text, text, other):
        (folder / "case.toml").write_text(case)
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", FIRST_STEP, folder / "case.toml"], env=environment, check=True)
        seconds.append(time.perf_counter() - began)
        libraries.append(len(list((folder / "cache").rglob("*.so"))))
    return seconds[0], seconds[1], libraries[2] - libraries[1]


def readme_case(folder):
    """The seconds of its whole command, and of importing Firedrake and PyTorch."""
    (folder / "slab.toml").write_text(re.search(r"```toml\n(.*?)```", README.read_text(), re.DOTALL)[1])
    commands = [
        [VISCO, "rehearse", "slab.toml", "--noise", "1 mm", "--overwrite"],
        [sys.executable, "-c", "import firedrake, torch"],
    ]
    jobs = [
        lambda command=item: subprocess.run(command, cwd=folder, check=True, capture_output=True) for item in commands
    ]
    return fastest(*jobs, rounds=6)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        first, second, added = compiling(Path(scratch))
        show("One fluid in 3D: compiling, as a first run less a second", first - second)
        show("Kernels that other sizes, moduli and rates add", added, unit="")
        show("The README's case, warm, against importing Firedrake and PyTorch", *readme_case(Path(scratch)))
