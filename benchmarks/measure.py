"""Timing side by side, and the printing of figures."""

import resource
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import firedrake_visco as fv

ROOT = Path(__file__).parents[1]
# The commit that later ones are timed against.
EARLIER = "5d8264c"
EXAMPLES = Path(fv.__file__).parent / "examples"
SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def fastest(*jobs, rounds=5):
    """Each job's least time. They take turns, so that a slow spell of the machine hits all alike."""
    seconds = np.zeros((rounds + 1, len(jobs)))
    for row in seconds:
        for number, job in enumerate(jobs):
            began = time.perf_counter()
            job()
            row[number] = time.perf_counter() - began
    return seconds[1:].min(axis=0)


@contextmanager
def exported(commit):
    """A temporary folder with the project's files as they were at that commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)
        yield Path(folder)


def peak_gigabytes():
    """This process's largest resident size so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def show(what, ours, baseline=None, unit="s"):
    """One line: the figure, and its ratio to the baseline if it has one."""
    against = "" if baseline is None else f"  baseline {baseline:9.4g} {unit:2}  ratio {ours / baseline:.4g}"
    print(f"{what:68} {ours:9.4g} {unit:2}{against}", flush=True)
