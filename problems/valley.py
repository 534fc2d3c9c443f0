"""Subsidence at any Central Valley site, from its borehole log and its heads.

    python valley.py SITE [FOLDER [YEAR]]

SITE is a folder with `*_lithology.csv`, `*_obs_data.csv` and `*_sub_data.csv`, in feet, as Saberi and others give them
in the repository leila-saberi/1DSubsidenceModeling-MF6CSUB on GitHub. The quarterly means before YEAR, by default 2019,
are fitted. Later ones are forecast, as far as the lower aquifer's head is known.

The column is the lower aquifer: its sand, and one bed for all its clay, which remembers its greatest load. The upper
aquifer is left out. Its heads are erratic, and they made the forecasts of the years before 2019 worse.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import firedrake_visco as fv

FOOT = 0.3048
DAY = 86400
YEAR = 365.25 * DAY
WATER = 9810
FORECAST_FROM = 2019
# Usual values for the valley, in 1/m, m/s and m. The priors are about them.
ELASTIC_STORAGE = 6e-6
VIRGIN_STORAGE = 1e-3
CONDUCTIVITY = 1e-12
PRECONSOLIDATION_HEAD = 8
# One well and one bed give the ground's rate only roughly, and err the same way for years. The sizes are stated, since
# a few levellings cannot show them.
ERRORS = fv.Errors(
    white="6 mm", autoregressive="60 mm", correlation_time=10 * YEAR, proportional=0.8, proportional_time=5 * YEAR
)
CELLS_IN_CLAY = 5
# Steps are long, but for the last years before the forecast, and the forecast itself.
EARLY_STEP = 2 * YEAR
RECENT = 15 * YEAR
RECENT_STEP = YEAR / 2


def table(site, ending, texts, numbers):
    """The whole rows of one of a site's files. A column is known by the beginning of its name."""
    paths = sorted(Path(site).glob(f"*{ending}.csv"))
    if len(paths) != 1:
        raise fv.InputError(f"{site} must hold one file *{ending}.csv, but holds {len(paths)}.")
    raw = pd.read_csv(paths[0], dtype=str, encoding="utf-8-sig", encoding_errors="replace", index_col=False)
    rows = pd.DataFrame()
    for name in [*texts, *numbers]:
        matches = [title for title in raw if title.strip().lower().startswith(name)]
        if not matches:
            raise fv.InputError(f'{paths[0]} has no column "{name}".')
        rows[name] = raw[matches[0]].str.strip().str.lower()
    rows[numbers] = FOOT * rows[numbers].apply(pd.to_numeric, errors="coerce")
    if "date" in rows:
        is_short = rows["date"].str.contains(r"/\d\d$", na=False)
        rows["date"] = pd.to_datetime(rows["date"], format="mixed", errors="coerce")
        if is_short.any():
            raise fv.InputError(f"{paths[0]} has years of two digits, whose century is in doubt. Write all four.")
    rows = rows.dropna()
    unread = len(raw.dropna(thresh=2)) - len(rows)
    if unread > 0:
        print(f"{paths[0].name}: {unread} incomplete rows are left out.", file=sys.stderr)
    if rows.empty:
        raise fv.InputError(f"{paths[0]} has no whole row.")
    return rows


def years_of(dates):
    """As decimal years, each of 365.25 days."""
    return 1900 + (dates - pd.Timestamp("1900")).dt.days * DAY / YEAR


def read_heads(site):
    """The lower aquifer's by year. Where no well is known to be in it, all wells count."""
    rows = table(site, "obs_data", ["date", "aquifer"], ["alt"])
    lower = rows[rows["aquifer"].str.contains("lower")]
    return (lower if len(lower) > 1 else rows).groupby(years_of(rows["date"]))["alt"].mean()


def read_motion(site):
    """The ground's quarterly mean height, each at the mean year of its readings."""
    rows = table(site, "sub_data", ["date"], ["subsidence"])
    rows["date"] = years_of(rows["date"])
    return -rows.groupby(np.floor(4 * rows["date"])).mean().set_index("date")["subsidence"]


def read_beds(site):
    """Below the upper aquifer: the thickness of each bed of clay, and that of all the sand."""
    rows = table(site, "lithology", ["aquifer", "description"], ["top", "bot"]).sort_values("top")
    is_upper = rows["aquifer"].str.contains("upper")
    rows = rows if is_upper.all() else rows[~is_upper]
    thickness = (rows["bot"] - rows["top"]).abs()
    is_clay = rows["description"].str.contains("clay|silt|shale") & (thickness > 0)
    if not is_clay.any():
        raise fv.InputError(f"The log in {site} has no clay below the upper aquifer.")
    # Neighbouring rows of clay drain as one bed.
    beds = thickness[is_clay].groupby((~is_clay).cumsum()).sum()
    return beds.to_numpy(), max(thickness[~is_clay].sum(), 1.0)


def step_ends(split, end):
    """In s since the start."""
    recent = max(split - RECENT, 0)
    early = np.linspace(0, recent, int(np.ceil(recent / EARLY_STEP)) + 1)
    return np.concatenate([early[:-1], np.linspace(recent, end, int(np.ceil((end - recent) / RECENT_STEP)) + 1)])


def head_changes(seconds, heads, times):
    """The mean about each of the `times`, so that a long step does not take one season for all."""
    edges = np.concatenate([[0], (times[1:] + times[:-1]) / 2, times[-1:]])
    means = np.interp(np.linspace(edges[:-1], edges[1:], 25), seconds, heads).mean(axis=0)
    return means - means[0]


def simulation(beds, sand, head, times, is_linear=False):
    """And its unknowns. Linear clay has one storage for loading and unloading.

    All the beds become one below the sand, which drains through its top. Its conductivity is raised so that it takes
    as long as a bed of their root mean square thickness.
    """
    # The clay's cells are thinnest where it drains.
    mesh = fv.grid(z=fv.Axis([-sand - beds.sum(), -sand, 0], [CELLS_IN_CLAY, 1], [1 / 1.6, 1]))
    mesh.add_region("sand", z=[-sand, 0])
    unknowns = [fv.Unknown("flow.conductivity", prior=fv.Prior(2.0))]
    if is_linear:
        storage = fv.Regions({"default": VIRGIN_STORAGE, "sand": ELASTIC_STORAGE})
        law = fv.Elastic(skeletal_storage=storage, poisson_ratio=0.3)
        unknowns.append(fv.Unknown("material.skeletal_storage", prior=fv.Prior(1.5)))
    else:
        law = fv.preset(
            "preconsolidated",
            skeletal_storage=ELASTIC_STORAGE,
            poisson_ratio=0.3,
            virgin_modulus=WATER / VIRGIN_STORAGE,
            # The sand never yields.
            preconsolidation=fv.Regions({"default": WATER * PRECONSOLIDATION_HEAD, "sand": 1e9}),
        )
        unknowns += [
            fv.Unknown("material.virgin_modulus", prior=fv.Prior(1.0)),
            fv.Unknown("material.skeletal_storage", prior=fv.Prior(1.0)),
            fv.Unknown("material.preconsolidation", prior=fv.Prior(1.0), only=["default"]),
        ]
    model = fv.SinglePhase(
        mesh,
        law,
        fv.PoreSpace(conductivity=CONDUCTIVITY * 4 * beds.sum() ** 2 / np.mean(beds**2)),
        fv.Fluid(viscosity=1e-3),
        boundaries={"bottom": fv.Fixed()},
        pressure={"sand": fv.Head(head)},
        stabilization=False,
    )
    return fv.Simulation(model, times, "top"), unknowns


def fit(site, year=FORECAST_FROM, end=np.inf, is_linear=False, errors=ERRORS):
    """Fits the readings before a `year`, and forecasts those before the `end`. Also gives the year of time zero."""
    heads = read_heads(site)
    motion = read_motion(site)
    # If the heads end before the forecast begins, they are taken to stay level.
    if ((motion.index >= year) & (motion.index < heads.index[-1])).any():
        end = min(end, heads.index[-1])
    motion = motion[motion.index < end]
    count = len(motion)
    if (motion.index < year).sum() < 2:
        raise fv.InputError(f"{site} has fewer than two quarters with a reading before {year:g}.")
    # The run starts at midnight, so that the results have the right dates.
    start = 1900 + np.floor((min(motion.index[0], heads.index[0]) - 1900) * YEAR / DAY) * DAY / YEAR
    seconds = (motion.index.to_numpy() - start) * YEAR
    split = min((year - start) * YEAR - 1, seconds[-1])
    times = step_ends(split, seconds[-1])
    head = fv.History(times, head_changes((heads.index - start) * YEAR, heads.to_numpy(), times))
    observed = fv.Observations(
        seconds,
        np.zeros((count, 1)),
        np.full(count, "uz"),
        motion.to_numpy(),
        source=Path(site).resolve().name,
        offsets=np.ones(count, dtype=bool),
    )
    run, unknowns = simulation(*read_beds(site), head, times, is_linear)
    after = split if split < seconds[-1] else None
    return fv.InverseProblem(run, errors.attach(observed), unknowns, validation_after=after).solve(progress=True), start


def main(site, folder="out/valley", year=FORECAST_FROM):
    if not str(year).isdecimal():
        raise fv.InputError(f'The forecast starts from a year such as {FORECAST_FROM}, not from "{year}".')
    estimate, start = fit(site, int(year))
    date = (pd.Timestamp("1900") + pd.Timedelta(days=round((start - 1900) * YEAR / DAY))).date()
    fv.write_results(estimate, folder, title=f"Subsidence at {Path(site).resolve().name}", start=date)
    print(f"Open {Path(folder, 'report.html')}")
    return estimate


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except fv.InputError as error:
        sys.exit(str(error))
