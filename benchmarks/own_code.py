"""Code of our own beside the library that could replace it: our loops in C, the compiled route, and the C printer."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from unittest import mock

import numpy as np
import scipy
from mpi4py import MPI

import firedrake_visco as fv
from benchmarks.measure import EXAMPLES, fastest, show
from firedrake_visco.cases.checking import evaluations
from tsfc_kernels import Band, petsc_matrix

FIRST_RUN = f"""
import firedrake_visco as fv
from tsfc_kernels import c_loop
if {{by_loopy}}:
    c_loop._compiled = lambda kernel, comm: None
model = fv.Case({str(EXAMPLES / "injection_forward.toml")!r}).simulations[0].model
fv.Simulation(model, [0, 1], "top").run()
"""


class NumpyMatrices:
    """One product of matrices for each set of properties: for a few sets, the fastest that NumPy has."""

    def __init__(self, rows, sizes, comm):
        self.sets = [np.flatnonzero(rows == row) for row in range(rows.max() + 1)] if rows.any() else [slice(None)]
        self.parts = slice(0, sizes[0]), slice(sizes[0], sum(sizes))
        self.sizes = sizes

    def multiply(self, table, vector, wanted=(True, True)):
        given = [(values, part) for values, part in zip(vector, self.parts, strict=True) if values is not None]
        results = [None, None]
        for side in np.flatnonzero(wanted):
            results[side] = np.empty((*given[0][0].shape[:-1], self.sizes[side]))
            for matrix, points in zip(table, self.sets, strict=True):
                products = (values[..., points, :] @ matrix[part, self.parts[side]] for values, part in given)
                results[side][..., points, :] = sum(products)
        return results

    def add_outer(self, table, left, right):
        left, right = np.hstack(left), np.hstack(right)
        for matrix, points in zip(table, self.sets, strict=True):
            matrix += left[points].T @ right[points]


def problem_of(name):
    return fv.Case(EXAMPLES / f"{name}_inverse.toml").problem()


def band_against_lapack(size=169, width=2, calls=1000):
    """The microseconds of a solve with three right-hand sides, for a matrix of the size of Holly's."""
    random = np.random.default_rng(0)
    diagonals = random.normal(size=(2 * width + 1, size))
    sparse = scipy.sparse.dia_array((diagonals, np.arange(width, -width - 1, -1)), (size, size))
    band = Band(petsc_matrix(sparse.tocsr(), [(size, None)] * 2, MPI.COMM_SELF))
    band.factorize()
    factors, pivots, _ = scipy.linalg.lapack.dgbtrf(np.vstack([np.zeros((width, size)), diagonals]), width, width)
    rights = random.normal(size=(3, size))
    solvers = (
        lambda: band.solve(rights, False),
        lambda: scipy.linalg.lapack.dgbtrs(factors, width, width, rights.T, pivots)[0].T,
    )
    np.testing.assert_allclose(*(solve() for solve in solvers), rtol=1e-6)
    return 1e6 / calls * fastest(*(partial(timeit.timeit, solve, number=calls) for solve in solvers))


def first_run(by_loopy):
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        # Firedrake has put each of this process's caches into the environment.
        environment = {key: value for key, value in os.environ.items() if not key.endswith("CACHE_DIR")}
        environment["FIREDRAKE_CACHE_DIR"] = cache
        subprocess.run([sys.executable, "-c", FIRST_RUN.format(by_loopy=by_loopy)], env=environment, check=True)
        return time.perf_counter() - began


if __name__ == "__main__":
    for name, sets in (("case1", "ten layers"), ("case2", "one rock")):
        ours = problem_of(name)
        with mock.patch("firedrake_visco.models.stress.tabulated.PointMatrices", NumpyMatrices):
            theirs = problem_of(name)
        np.testing.assert_allclose(ours.loss().item(), theirs.loss().item(), rtol=1e-9)
        seconds = fastest(evaluations(ours)[1], evaluations(theirs)[1], rounds=10)
        show(f"{name}, {sets}: loss and gradient with pointwise.c, against NumPy", *seconds)
    show("A column's solve with small_systems.c, against LAPACK's band solver", *band_against_lapack(), unit="µs")
    model = fv.Case(EXAMPLES / "case2_forward.toml").simulations[0].model
    observed = fv.Case(EXAMPLES / "case2_inverse.toml").observations()
    times = np.linspace(0, observed[0].times.max(), 11)
    routes = [fv.Simulation(model, times, solver=fv.Solver(compiled=flag)) for flag in (True, False)]
    gradients = [evaluations(fv.InverseProblem([run], observed, ["material.young_modulus"]))[1] for run in routes]
    show("case2 in ten steps: loss and gradient, compiled against Firedrake's solve", *fastest(*gradients, rounds=2))
    show("One fluid in 3D, a first run with no kernels: against loopy's printing", first_run(False), first_run(True))
