"""The twelve Central Valley sites: the forecast from 2019 on, and how well clay with a memory fits the years before."""

import sys
import tempfile
import time

import numpy as np

import firedrake_visco as fv
from benchmarks.measure import SHARED_DATA, show
from problems import valley

SITES = SHARED_DATA / "valley"
# There the heads recovered, and the ground did not.
RECOVERED = ("GWM_14", "R31", "T54_RESET")


def forecasts():
    print("Site: values; error of the forecast and of a line in mm; share in the band; median sigma in mm; seconds")
    rows = []
    for site in sorted(SITES.iterdir()):
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            estimate = valley.main(site, folder)
        score = estimate.validation["uz"]
        sigma = np.median(estimate.held_out[0].sigma)
        errors = [1e3 * score["forecast_rms"], 1e3 * recent_line_error(estimate)]
        rows.append([score["count"], *errors, 100 * score["share_in_band"], 1e3 * sigma, time.perf_counter() - began])
        print(f"{site.name:10}", *(f"{value:7.0f}" for value in rows[-1]), flush=True)
    counts, errors, lines, shares, sigmas, seconds = np.transpose(rows)
    show("Median error, against a line through the last three years", np.median(errors), np.median(lines), "mm")
    show("Values within the 95 % bands", np.average(shares, weights=counts), unit="%")
    show("Median sigma", np.median(sigmas), unit="mm")
    show("The longest site, with its report", seconds.max())


def recent_line_error(estimate):
    fitted = estimate.fits[0].observed
    later = estimate.held_out[0].observed
    recent = fitted.times > fitted.times.max() - 3 * valley.YEAR
    line = np.polynomial.Polynomial.fit(fitted.times[recent], fitted.values[recent], 1)
    return np.sqrt(np.mean((line(later.times) - later.values) ** 2))


def misfit(name, is_linear):
    """With independent errors, as a share of the subsidence."""
    estimate, _ = valley.fit(SITES / name, is_linear, fv.Noise(independent=True))
    return 100 * estimate.validation["uz"]["fit_rms"] / np.ptp(estimate.fits[0].observed.values)


def memory():
    for name in RECOVERED:
        show(f"{name}: misfit before 2019, against linear clay", misfit(name, False), misfit(name, True), "%")


if __name__ == "__main__":
    for job in (forecasts, memory):
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            job()
