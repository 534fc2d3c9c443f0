"""The processor time of `problems/reek_field.py` on one rank, beside an earlier version's. That takes half an hour.

It needs the grid in ../shared. Name `now` or `earlier` to run only that version.
"""

import os
import resource
import subprocess
import sys
import tempfile

from benchmarks.measure import EARLIER, ROOT, SHARED_DATA, exported, show


def seconds(tree):
    """The script prints its answers."""
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, tree / "problems/reek_field.py", SHARED_DATA / "reservoir/REEK.EGRID", folder]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(command, env=environment, check=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


if __name__ == "__main__":
    if not SHARED_DATA.is_dir():
        sys.exit(print("This needs the folder ../shared."))
    with exported(EARLIER) as earlier:
        trees = {"now": ROOT, "earlier": earlier}
        names = sys.argv[1:] or list(trees)
        show(f"Reek: the whole process, {' against '.join(names)}", *(seconds(trees[name]) for name in names))
