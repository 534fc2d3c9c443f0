"""Synthetic sites with so few cells that most of eight ranks own little or nothing.

As a program under `mpiexec`, this rehearses the cases that it is given in one launch, since each launch spends seconds
on every rank's imports.
"""

import json
import sys
from pathlib import Path

import firedrake
import numpy as np

import firedrake_visco as fv
from firedrake_visco.cli.commands import app
from firedrake_visco.files.report import page

WET = """
mesh = { size = [400, 300], cells = [6, 3] }
regions.salt = { x = [0, 200], y = [100, 200] }
model.physics = "single-phase"
time = { end = "1 year", steps = 3 }
material = { law = "elastic", young_modulus = "10 GPa", poisson_ratio = 0.25 }
materials.salt = { law = "maxwell", young_modulus = "20 GPa", poisson_ratio = 0.25, viscosity = "1e17 Pa*s" }
flow = { permeability = { default = "5 mD", salt = "0.1 mD" }, biot_modulus = "10 GPa" }
fluid.viscosity = "1 cP"
boundary = { bottom.displacement = [0, 0], left.roller = true, right = { roller = true, pressure = 0 } }
wells.injector = { along = [[40, 50], [160, 50]], rate = "1 m^3/day" }
sensors = { points = [[50, 290], [150, 160]], quantities = ["ux", "uy", "pressure"] }
unknowns = { materials.salt.viscosity = {}, flow.permeability.only = ["default"] }
validation.after = "0.9 year"
forecast.time = { end = "2 year", steps = 6 }
"""
COLUMN = """
mesh = { geometry = "column", size = [30], cells = [3] }
regions = { salt.z = [10, 20], sand.z = [0, 10] }
model.physics = "single-phase"
time = { end = "1 year", steps = 4 }
material = { law = "elastic", young_modulus = "1 GPa", poisson_ratio = 0.25 }
materials.salt = { law = "maxwell", young_modulus = "1 GPa", poisson_ratio = 0.25, viscosity = "1e16 Pa*s" }
flow = { permeability = "1e-3 mD", biot_modulus = "10 GPa" }
fluid.viscosity = "1 cP"
boundary = { bottom.roller = true, top.pressure = 0 }
pressure.sand.change = "-0.5 MPa"
sensors = { points = [[29], [14]], quantities = ["uz", "pressure"] }
unknowns = { materials.salt.viscosity = {}, flow.permeability = {} }
"""
STORE = """
mesh = { size = [300, 100, 100], cells = [3, 1, 2] }
regions.salt.z = [50, 100]
model = { physics = "two-phase", gravity = 9.81 }
time = { end = "100 day", steps = 2 }
material = { law = "elastic", young_modulus = "10 GPa", poisson_ratio = 0.25 }
initial_stress = { density = 2300, top = "20 MPa" }
mohr_coulomb.friction = 0.6
flow = { permeability = { default = "20 mD", salt = "0.1 mD" }, porosity = 0.2, biot_modulus = "10 GPa" }
fluid = { injected = { viscosity = 5e-5, density = 600 }, resident = { viscosity = 1e-3, density = 1000 } }
boundary = { bottom.displacement = [0, 0, 0], right.pressure_change = 0 }
wells.injector = { at = [50, 50, 25], rate = "50 m^3/day" }
sensors = { points = [[40, 40, 90]], quantities = ["uz", "pressure"] }
unknowns.flow.permeability.only = ["default"]
"""
CREEPING = """
mesh = { size = [300, 200], cells = [3, 2] }
regions.salt = { x = [0, 200], y = [0, 100] }
time = { end = "1 year", steps = 3 }
material = { law = "elastic", young_modulus.cells = "10 GPa", poisson_ratio = 0.25 }
boundary = { bottom.displacement = [0, 0], top.normal_pressure = "10 MPa" }
sensors = { points = [[290, 190], [40, 60]], quantities = ["ux", "uy", "stress_xx"] }
unknowns = { materials.salt.viscosity = {}, material.young_modulus = { prior = "smooth", length = 200, spread = 0.3 } }
[materials.salt]
law = "steady-creep"
young_modulus = "20 GPa"
poisson_ratio = 0.25
viscosity = "1e17 Pa*s"
exponent = 3
reference_stress = "10 MPa"
"""
HEAT = """
heat = { conductivity = 2.5, capacity = 2.1e6, expansion = 1e-5, initial = "50 degC" }
flow.porosity = 0.2
wells.injector.temperature = "15 degC"
"""
ITERATIVE = 'solver = { method = "field-split", petsc.ksp_rtol = 1e-12 }'
CASES = {
    "wet": WET,
    "cooled": f'base = "wet.toml"\nmesh.cells = [2, 3]\n{HEAT}{ITERATIVE}',
    "column": COLUMN,
    "store": STORE + ITERATIVE,
    "creeping": CREEPING,
}


def rehearse(name, output):
    app(["rehearse", f"{name}.toml", "--relative-noise", "0.001", "-o", str(output)], standalone_mode=False)


def owned_by_each_rank(name):
    """How many cells it has, how many of those are salt, and how many hold a well or a sensor."""
    case = fv.Case(f"{name}.toml")
    mesh = case.simulations[0].model.mesh
    table = case._source.table
    wells = [np.linspace(*well.get("along") or 2 * [well["at"]]) for well in table.get("wells", {}).values()]
    centers = mesh.cell_centers[mesh.cell_numbers]

    def count(points):
        gaps = np.abs(centers[:, None] - np.reshape(points, (-1, mesh.dimension)))
        return int((gaps <= mesh.cell_extents[:, None] / 2).all(axis=2).any(axis=1).sum())

    own = {"cells": len(centers), "salt": int(mesh.regions["salt"][mesh.cell_numbers].sum())}
    return mesh.comm.allgather(own | {"wells": count(wells), "sensors": count(table["sensors"]["points"])})


if __name__ == "__main__":
    # Seven ranks would wait while the first draws.
    page._drawn = lambda section, plots: []
    for name in sys.argv[1:]:
        rehearse(name, Path("many", name))
        owned = owned_by_each_rank(name)
        if firedrake.COMM_WORLD.rank == 0:
            Path("many", name, "owned.json").write_text(json.dumps(owned))
