"""The processor time of two fits of a column, beside an earlier version's: Holly, and a site of the Central Valley.

Both versions run the earlier one's case and recipe. Name "holly" or any of the valley's sites to time only those.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measure import EARLIER, ROOT, SHARED_DATA, exported, show

ROUNDS = 3
FIT = """
import json, runpy, sys, time
import firedrake_visco as fv
fv.Case, fv.InverseProblem, fv.SinglePhase, fv.Simulation
*recipe, source, folder = sys.argv[1:]
if recipe:
    fit = runpy.run_path(*recipe)["fit"]
    # PyTorch would import this when the law is traced.
    import torch.distributed.tensor
began = time.process_time()
estimate = fit(source)[0] if recipe else fv.Case(source).solve()
seconds = time.process_time() - began
fv.write_results(estimate, folder)
(fit,), (later,) = estimate.fits, estimate.held_out
print(json.dumps([seconds, [part.tolist() for part in (fit.predicted, later.predicted, later.sigma)]]))
"""


def timed(tree, arguments):
    """With the package of that folder: the seconds of the whole process and of its computing, and its answers."""
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-P", "-c", FIT, *arguments, Path(folder) / "result"]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        run = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        whole = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    if run.returncode:
        sys.exit(run.stderr)
    computing, answers = json.loads(run.stdout.splitlines()[-1])
    return (whole, computing), answers


def arguments_of(name, earlier):
    if name != "holly":
        return [earlier / "problems/valley.py", SHARED_DATA / "valley" / name]
    examples = earlier / "firedrake_visco/examples"
    for path in (SHARED_DATA / "holly").iterdir():
        shutil.copyfile(path, examples / path.name)
    return [examples / "holly.toml"]


def main(names):
    with exported(EARLIER) as earlier:
        for name in names:
            arguments = arguments_of(name, earlier)
            # The versions take turns, and the least times count. So a first run may compile its kernels.
            rounds = [[timed(tree, arguments) for tree in (ROOT, earlier)] for _ in range(ROUNDS)]
            wholes, computings = np.min([[seconds for seconds, _ in turn] for turn in rounds], axis=0).T
            show(f"{name}: the whole process with its report, against {EARLIER}", *wholes)
            show(f"{name}: reading, building and fitting alone", *computings)
            pairs = zip(*(answers for _, answers in rounds[-1]), strict=True)
            differences = [np.abs(np.subtract(ours, other)).max() / np.abs(other).max() for ours, other in pairs]
            show(f"{name}: the fit, the forecast and its band differ by this share", np.max(differences), unit="")


if __name__ == "__main__":
    main(sys.argv[1:] or ["holly", "J88"])
