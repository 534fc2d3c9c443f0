"""A synthetic confined aquifer with five wells: the most that they may pump before heads fall too far.

It is linear, so the same plan follows from its response matrix by linear programming. Run it with
`python problems/pumping.py`.
"""

import numpy as np
import scipy.optimize
from mpi4py import MPI

import firedrake_visco as fv

YEAR = 365.25 * 86400
WELLS = {"A": [1250, 1250], "B": [2750, 1750], "C": [1750, 3250], "D": [3750, 3750], "E": [4250, 750]}
POINTS = [[x, y] for x in (750, 2250, 3250, 4250) for y in (1750, 2750, 4250)]
MOST = 0.08
DRAWDOWN = 8.0


def aquifer(periods=20, steps=2, conductivity=2e-5, comm=MPI.COMM_WORLD):
    """Five years, with a lake to the west. Each period has so many `steps`."""
    starts = np.linspace(0, 5 * YEAR, periods + 1)[:-1]
    wells = {name: fv.Well(at, rate=fv.Schedule(starts, np.full(periods, -0.01))) for name, at in WELLS.items()}
    mesh = fv.grid([5000.0, 5000.0], [10, 10], thickness=50.0, comm=comm)
    pores = fv.PoreSpace(conductivity=conductivity, specific_storage=1e-4)
    model = fv.SinglePhase(mesh, None, pores, fv.Fluid(viscosity=1e-3), boundaries={"left": fv.Head(0)}, wells=wells)
    return fv.Simulation(model, np.linspace(0, 5 * YEAR, periods * steps + 1), fv.Sensors(POINTS, ["head"]))


def by_linear_programming(simulation, most=MOST, drawdown=DRAWDOWN):
    """The greatest volume in m³ and its (wells, periods) rates, from one run for each well and period."""
    rates = [simulation.parameters[f"wells.{name}.rate"] for name in WELLS]
    before = [rate.detach().clone() for rate in rates]
    for rate in rates:
        rate.data[:] = 0
    responses = []
    for rate in rates:
        for period in range(len(rate)):
            rate.data[period] = -most
            responses.append(-simulation.run().sensors.values)
            rate.data[period] = 0
    for rate, values in zip(rates, before, strict=True):
        rate.data[:] = values
    matrix = np.transpose(responses)
    found = scipy.optimize.linprog(-np.ones(len(responses)), matrix, np.full(len(matrix), drawdown), bounds=(0, 1))
    return -found.fun * most * 5 * YEAR / len(rates[0]), -most * found.x.reshape(len(rates), -1)


if __name__ == "__main__":
    simulation = aquifer()
    volume, _ = by_linear_programming(simulation)
    optimum = fv.optimize(simulation, fv.Decision("wells", bounds=(-MOST, 0)), fv.Threshold("head", below=-DRAWDOWN))
    print(f"The plan pumps {optimum.volume:.6g} m³, and linear programming {volume:.6g} m³.")
