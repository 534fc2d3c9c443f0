"""Laws fitted to measured lab records, and tested on the rows that follow."""

import sys
import time

import numpy as np

import firedrake_visco as fv
from benchmarks.measure import SHARED_DATA, show

FILES = SHARED_DATA / "lab"


def fitted(record, law, **options):
    began = time.perf_counter()
    fit = fv.fit_record(record, law, **options)
    return fit, time.perf_counter() - began


def report(name, fits):
    print(name)
    errors = [100 * fit.test_error for fit, _ in fits]
    show(f"  Test error, the median of {np.round(errors, 1)}", np.median(errors), unit="%")
    if "axial_strain" in fits[0][0].errors:
        show("  Of the shear strain", np.median([100 * fit.errors["shear_strain"][1] for fit, _ in fits]), unit="%")
    show("  The longest fit", max(seconds for _, seconds in fits))


def salt():
    record = fv.read_record(FILES / "salt_triaxial.xlsx", test="triaxial")
    options = {"train": 0.8, "test": "triaxial"}
    report("Salt, hardening-creep", [fitted(record, "hardening-creep", **options)])
    report("Salt, neural", [fitted(record, "neural", seed=seed, **options) for seed in range(3)])


def hydrogel():
    for amplitude in (1, 2):
        record = fv.read_record(FILES / f"gel_1rads_{amplitude}.csv", columns=[4, 5, 6])
        report(f"Hydrogel at {amplitude} kPa", [fitted(record, "neural", seed=seed, train=0.2) for seed in range(3)])


if __name__ == "__main__":
    for job in (salt, hydrogel):
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            job()
