"""A run and an inversion, each killed with SIGKILL at twenty random moments and resumed."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
from safetensors.numpy import load_file

from benchmarks.measure import EXAMPLES, show

KILLS = 20
VISCO = Path(sys.executable).with_name("visco")
READERS = {
    ".exo": lambda path: netCDF4.Dataset(path).close(),
    ".safetensors": load_file,
    ".json": lambda path: json.loads(path.read_text()),
}


def survive(arguments, folder, random):
    """Kill it within about a second of its first sign of work, until it has died often enough. Then let it finish."""
    command = [VISCO, *arguments, "-o", folder, "--resume"]
    killed = 0
    while killed < KILLS:
        began = time.time()
        with subprocess.Popen(command, env=os.environ, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            while process.poll() is None and not any(
                path.stat().st_mtime > began for path in folder.glob("[cf]*.[se]*[so]")
            ):
                time.sleep(0.02)
            time.sleep(random.uniform(0, 1.2))
            killed += process.poll() is None
            process.kill()
        for path in folder.iterdir():
            READERS.get(path.suffix, Path.read_bytes)(path)
        if process.returncode == 0:
            sys.exit(f"{arguments[0]} finished after only {killed} kills. Make it longer.")
    subprocess.run(command, env=os.environ, check=True, capture_output=True)


def numbers(command, folder):
    if command == "invert":
        return np.array(json.loads((folder / "result.json").read_text())["estimates"]["material.viscosity"]["layers"])
    with netCDF4.Dataset(folder / "fields.exo") as fields:
        return np.append(
            np.loadtxt(folder / "sensors.csv", delimiter=",", skiprows=1)[:, 3:], fields["vals_nod_var1"][:]
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        cases = Path(shutil.copytree(EXAMPLES, Path(scratch, "cases")))
        long = 'base = "case1_forward.toml"\nmesh.cells = [60, 30]\ntime.steps = 20000\n'
        long += "output.every = 100\nsensors.points = [[0.2, 0.1]]"
        (cases / "long.toml").write_text(long)
        for arguments in (
            ["run", cases / "long.toml"],
            ["invert", cases / "case1_inverse.toml", "--optimizer", "l-bfgs-b"],
        ):
            whole, broken = (Path(scratch, f"{arguments[0]}_{name}") for name in ("whole", "broken"))
            subprocess.run([VISCO, *arguments, "-o", whole], env=os.environ, check=True, capture_output=True)
            survive(arguments, broken, np.random.default_rng(0))
            expected = numbers(arguments[0], whole)
            found = numbers(arguments[0], broken)
            show(
                f"visco {arguments[0]}, killed {KILLS} times: difference",
                np.abs(found - expected).max() / np.abs(expected).max(),
                unit="",
            )
