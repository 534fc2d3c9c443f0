"""The twelve Central Valley sites: forecasts from four years against a straight line, and the clay's memory."""

import sys
import time

import numpy as np
import pandas as pd

import firedrake_visco as fv
from benchmarks.measure import SHARED_DATA, show
from problems import valley

SITES = SHARED_DATA / "valley"
# The year from which each forecast starts, and that before which it ends.
SPANS = {1965: 1985, 2011: 2019, 2017: 2022, 2019: 2025}
# The recipe was chosen on the readings before this year.
HELD_OUT_FROM = 2019
# There the heads recovered, and the ground did not.
RECOVERED = ("GWM_14", "R31", "T54_RESET")


def can_be_judged(site, origin):
    """It takes four readings to fit, of which one is recent, and two to forecast while the head is known."""
    years = valley.read_motion(site).index
    known = years[years < origin]
    later = years[(years >= origin) & (years < min(SPANS[origin], valley.read_heads(site).index[-1]))]
    return len(known) >= 4 and len(later) >= 2 and known[-1] >= origin - 8


def recent_line(fitted, times):
    """The least-squares line through the last three years, or through the last two readings."""
    recent = fitted.times >= min(fitted.times[-1] - 3 * valley.YEAR, fitted.times[-2])
    return np.polynomial.Polynomial.fit(fitted.times[recent], fitted.values[recent], 1)(times)


def history_misfit(estimate):
    """The misfit of the model and its offset alone to each fitted reading, in % of the readings' range."""
    fit = estimate.fits[0]
    return 100 * (fit.predicted - fit.observed.values) / np.ptp(fit.observed.values)


def rms(values):
    return np.sqrt(np.mean(values**2))


def forecast(site, origin):
    """A row for each reading that is forecast."""
    began = time.process_time()
    estimate, start = valley.fit(site, origin, SPANS[origin])
    later = estimate.held_out[0]
    observed = later.observed
    columns = {
        "site": site.name,
        "origin": origin,
        "year": start + observed.times / valley.YEAR,
        "error": later.predicted - observed.values,
        "line_error": recent_line(estimate.fits[0].observed, observed.times) - observed.values,
        "sigma": later.sigma,
        "history": np.std(history_misfit(estimate)),
        "history_rms": rms(history_misfit(estimate)),
        "converged": estimate.converged,
        "seconds": time.process_time() - began,
    }
    return pd.DataFrame(columns)


def scores(readings):
    """A row for each forecast."""
    readings = readings.assign(in_band=readings.error.abs() < 1.96 * readings.sigma)
    return readings.groupby(["origin", "site"]).agg(
        count=("year", "size"),
        error_mm=("error", lambda errors: 1e3 * rms(errors)),
        line_mm=("line_error", lambda errors: 1e3 * rms(errors)),
        sigma_mm=("sigma", lambda sigma: 1e3 * sigma.median()),
        in_band=("in_band", "mean"),
        history=("history", "first"),
        history_rms=("history_rms", "first"),
        converged=("converged", "first"),
        seconds=("seconds", "first"),
    )


def summary(readings):
    """`ratio` is the geometric mean over the forecasts of their error over the line's. `in_band` counts readings."""
    table = scores(readings)
    return {
        "forecasts": len(table),
        "ratio": np.exp(np.log(table.error_mm / table.line_mm).mean()),
        "better": (table.error_mm < table.line_mm).sum(),
        "in_band": np.average(table.in_band, weights=table["count"]),
        **table[["error_mm", "line_mm", "sigma_mm", "history", "history_rms"]].median().add_prefix("median_"),
        **table[["history", "history_rms"]].max().add_prefix("worst_"),
        "history_under_10": (table.history < 10).sum(),
    }


def forecasts():
    cases = [(site, origin) for origin in SPANS for site in sorted(SITES.iterdir()) if can_be_judged(site, origin)]
    readings = pd.concat(forecast(*case) for case in cases)
    table = scores(readings)
    print(table.round(2).to_string())
    groups = {f"From {origin}": rows for origin, rows in readings.groupby("origin")}
    for is_held_out, rows in readings.groupby(readings.year >= HELD_OUT_FROM):
        groups["Held out" if is_held_out else "Used in choosing"] = rows
    groups["All"] = readings
    print(pd.DataFrame({name: summary(rows) for name, rows in groups.items()}).round(3).to_string())
    show("Processor time of the median fit", table.seconds.median())


def memory():
    independent = fv.Errors(correlated=False)
    for name in RECOVERED:
        fits = [valley.fit(SITES / name, is_linear=is_linear, errors=independent)[0] for is_linear in (False, True)]
        show(f"{name}: misfit before 2019, against linear clay", *(rms(history_misfit(fit)) for fit in fits), "%")


if __name__ == "__main__":
    for job in (forecasts, memory):
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            job()
