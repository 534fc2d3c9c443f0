"""Stands in for a simulator: writes synthetic pressures for the deck beside it, as a restart file."""

from datetime import date
from pathlib import Path

import numpy as np
import resfo

import firedrake_visco as fv

folder = Path(__file__).parent
reservoir = fv.read_reservoir(folder / "reservoir_deck.DATA")
# In bar. The compartment beyond the fault is drained less.
final_falls = np.where(reservoir.read_property("FIPNUM") == 1, 120, 60)

arrays = []
for number, year in enumerate(range(2020, 2031)):
    header = np.zeros(95, dtype=np.int32)
    header[2] = 1  # metric units
    header[8:12] = [*reservoir.shape, len(reservoir.volumes)]
    header[64:67] = [1, 1, year]
    days = (date(year, 1, 1) - date(2020, 1, 1)).days
    pressures = 180 - final_falls * (1 - np.exp(-number / 4))
    arrays += [
        ("SEQNUM  ", np.array([number], dtype=np.int32)),
        ("INTEHEAD", header),
        ("DOUBHEAD", np.array([days], dtype=float)),
        ("PRESSURE", pressures.astype(np.float32)),
    ]
resfo.write(folder / "reservoir.UNRST", arrays)
