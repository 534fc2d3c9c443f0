"""A fault with a throw in layered rock: the stress that `Faults` gives, beside that of a section meshed by hand.

    python fault_section.py

A reservoir 225 m thick and 30 km wide loses 25 MPa in 30 years. The section has cells of 2.5 m at the fault, and needs
no local solution. The field's mesh has cells of 3 km, and knows nothing of the throw.
"""

import tempfile
from pathlib import Path

import numpy as np

import firedrake_visco as fv

TOP = 2900.0
THICKNESS = 225.0
WIDTH = 30e3
CAPROCK = 1000.0
CHANGE = -25e6
FRICTION = 0.6
PATCH = 40.0
CELL = 2.5
TIMES = np.linspace(0, 1e9, 5)
# Each fault's dip in degrees, and its throw in m.
FAULTS = [(90, 75), (70, 25), (60, 150)]
SPRING = {"young_modulus": 14e9, "poisson_ratio": 0.25}
CLAY = {"compression_index": 0.004, "swelling_index": 0.004, "critical_slope": 1.2}


def elastic(factor=1.0):
    return fv.Elastic(young_modulus=factor * SPRING["young_modulus"], poisson_ratio=SPRING["poisson_ratio"])


def sites():
    """By name, the laws that differ from the rest of the rock."""
    return {
        "Uniform": {},
        "The reservoir creeps in volume": {"reservoir": fv.preset("volume-creep", **SPRING, bulk_viscosity=1e19)},
        "The reservoir compacts twice as much, by yielding": {
            "reservoir": fv.preset("preconsolidated", **SPRING, virgin_modulus=8.4e9)
        },
        "The reservoir compacts five times as much, by yielding": {
            "reservoir": fv.preset("preconsolidated", **SPRING, virgin_modulus=3.36e9)
        },
        "The reservoir creeps by the isotach law": {
            "reservoir": fv.preset("isotach", **SPRING, compression_index=0.0035, creep_index=0.0002, age=3e10)
        },
        "The reservoir is Cam-clay": {"reservoir": fv.preset("cam-clay", shear_modulus=5.6e9, **CLAY)},
        "The reservoir creeps in shear": {"reservoir": fv.Maxwell(**SPRING, viscosity=3e18)},
        "The reservoir is half as stiff": {"reservoir": elastic(0.5)},
        "The reservoir is twice as stiff": {"reservoir": elastic(2)},
        "The caprock is twice as stiff": {"caprock": elastic(2)},
        "The basement is three times as stiff": {"basement": elastic(3)},
        "The caprock is creeping salt": {"caprock": fv.Maxwell(**SPRING, viscosity=1e18)},
    }


def depletion(mesh, laws, **options):
    load = {"reservoir": fv.PressureChange(CHANGE, history=fv.History(TIMES[[0, -1]], [0, 1]))}
    options |= {"initial_stress": fv.InitialStress(density=2300), "initial_head": 0}
    return fv.Solid(mesh, {"default": elastic()} | laws, pressure=load, **options)


def field_mesh():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "FIELD.DATA"
        sizes = {"DX": WIDTH, "DY": WIDTH, "DZ": THICKNESS, "TOPS": TOP}
        path.write_text("DIMENS\n1 1 1 /\nMETRIC\n" + "".join(f"{name}\n{size} /\n" for name, size in sizes.items()))
        mesh = fv.mesh_around(fv.read_reservoir(path), cell_size=3000, layers={"caprock": TOP - CAPROCK})
    mesh.regions["basement"] = mesh.regions["underburden"]
    return mesh


def in_field(mesh, laws):
    """The result of a run with all the `FAULTS` in the middle of the field."""
    dips, throws = np.transpose(FAULTS)
    place = {"x": WIDTH / 2, "y": WIDTH / 2, "depth": TOP, "thickness": THICKNESS, "dip_direction": 90}
    faults = fv.Faults(place | {"dip": dips, "throw": throws}, friction=FRICTION, patch=PATCH)
    return fv.Simulation(depletion(mesh, laws), TIMES, faults=faults).run()


def in_section(dip, throw, laws):
    """The greatest mean change of the Coulomb stress over a patch, in Pa. The fault is a line of a sheared grid."""
    rows = round((THICKNESS + throw) / CELL)
    base = TOP + THICKNESS + throw
    x = fv.Axis([-100e3, -WIDTH / 2, 0, WIDTH / 2, 100e3], [4, 26, 26, 4], [0.7, 1 / 1.36, 1.36, 1 / 0.7])
    heights = [-100e3, -base - 1000, -base, -TOP, CAPROCK - TOP, 0]
    mesh = fv.grid(x=x, y=fv.Axis(heights, [8, 16, rows, 16, 4], [0.6, 1 / 1.36, 1, 1.36, 1]))
    across, height = mesh.cell_centers.T.copy()
    below_top = -height - TOP - throw * (across > 0)
    mesh.regions["reservoir"] = (below_top > 0) & (below_top < THICKNESS) & (np.abs(across) < WIDTH / 2)
    mesh.regions["caprock"] = (below_top < 0) & (-height > TOP - CAPROCK)
    mesh.regions["basement"] = below_top > THICKNESS
    sine, cosine = np.sin(np.radians(dip)), np.cos(np.radians(dip))
    nodes = mesh.domain.coordinates.dat.data
    nodes[:, 0] += np.clip(-nodes[:, 1] - TOP, -1000, 1500) * cosine / sine
    supports = {"bottom": fv.Fixed(), "left": fv.Fixed(), "right": fv.Fixed()}
    model = depletion(mesh, laws, boundaries=supports, dilatation="mean")
    snapshots = []
    fv.Simulation(model, TIMES).run(visit=snapshots.append)
    final = snapshots[-1]

    # The force on the footwall above each node is the virtual work of the stress in the cells beside the fault.
    width = -2 * across[across < 0].max()
    depths = -final.points[:, 1] - TOP
    distances = final.points[:, 0] - depths * cosine / sine
    beside = (-width < distances) & (distances < 0) & (np.abs(depths - rows * CELL / 2) < rows * CELL / 2 + CELL)
    stress = (final.total_stress - snapshots[0].total_stress)[beside][:, [[0, 3], [3, 1]]]
    work = stress * model.gauss().weights[beside, None, None]
    steps = np.arange(rows + 1)[:, None] + 1 - depths[beside] / CELL
    sideways = steps.clip(0, 1)[..., None] * np.array([1, cosine / sine]) / width
    upwards = ((steps > 0) & (steps < 1)) * (1 + distances[beside] / width) / CELL
    forces = np.einsum("pij,npj->ni", work, sideways + upwards[..., None] * [0, 1])
    # A node takes half of the force on each of its two sides. So must the pressure's share.
    middles = CELL * (np.arange(-1, rows + 1) + 0.5)
    touches = ((middles > 0) & (middles < THICKNESS)) | ((middles > throw) & (middles < THICKNESS + throw))
    pores = CHANGE * CELL * np.cumsum(touches[1:] / 2 + touches[:-1] / 2)
    coulomb = sine * forces @ [cosine + FRICTION * sine, FRICTION * cosine - sine] + FRICTION * pores
    count = round(PATCH / CELL)
    return np.max(coulomb[count:] - coulomb[:-count]) / PATCH


def main():
    mesh = field_mesh()
    print("In MPa, the section and then the field, for each dip and throw of", FAULTS)
    for name, laws in sites().items():
        found = in_field(mesh, laws).faults["coulomb_stress_change"] / 1e6
        expected = [in_section(*fault, laws) / 1e6 for fault in FAULTS]
        print(f"{name:55}", *(f"{section:7.2f}{field:6.2f}" for section, field in zip(expected, found, strict=True)))


if __name__ == "__main__":
    main()
