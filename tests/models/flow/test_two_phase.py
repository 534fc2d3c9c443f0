"""Two fluids against closed forms and balances."""

import firedrake as fd
import numpy as np
import pytest

import firedrake_visco as fv
from tests.support import both_ranks, convergence_rate, long_case, on_two, series


def saturation(model, times):
    return series(fv.Simulation(model, times, model.mesh.cell_centers).run().sensors, "saturation")[-1]


def flooding_error(cells, simplices):
    """Against Buckley and Leverett's profile, for quadratic Corey curves and a viscosity ratio of two."""
    mesh = fv.grid([1, 1 / cells], [cells, 1], simplices=simplices)
    boundaries = {"left": fv.Inflow(0.25), "right": fv.PorePressure(0)}
    pores = fv.PoreSpace(permeability=1.0, porosity=0.25)
    model = fv.TwoPhase(mesh, None, pores, fv.Fluid(viscosity=1.0), fv.Fluid(viscosity=2.0), boundaries=boundaries)
    behind = np.linspace(1, 3**-0.5, 1000)
    positions = 0.5 * 4 * behind * (1 - behind) / (2 * behind**2 + (1 - behind) ** 2) ** 2
    expected = np.interp(mesh.cell_centers[:, 0], positions, behind, right=0)
    return np.abs(saturation(model, np.linspace(0, 0.5, cells + 1)) - expected).mean()


@pytest.mark.parametrize("simplices", [False, long_case(True)])
def test_a_flood_converges_to_buckley_leverett(simplices):
    errors = [flooding_error(cells, simplices) for cells in (100, 200)]
    # Upwinding smears a shock, so the order lies between one half and one.
    assert errors[-1] < 0.02
    assert 0.5 < convergence_rate(errors) <= 1


def segregation_error(cells, simplices):
    """A capillary pressure of 2 s balances a buoyancy of 4 in a ramp of height one half, centred by the volumes."""
    mesh, straight = fv.grid([1 / cells, 1], [1, cells], simplices=simplices), fv.Curve([0, 1], [0, 1])
    light, heavy = (fv.Fluid(viscosity=1.0, density=density, relative_permeability=straight) for density in (1.0, 5.0))
    model = fv.TwoPhase(
        mesh,
        None,
        fv.PoreSpace(permeability=1.0, porosity=0.25),
        light,
        heavy,
        gravity=1.0,
        initial_saturation=0.43,
        capillary_pressure=fv.Curve([0, 0.5, 1], [0, 1, 2]),
    )
    expected = np.clip(0.5 + 2 * (mesh.cell_centers[:, 1] - 0.57), 0, 1)
    return np.abs(saturation(model, np.append(0, np.geomspace(1e-2, 1e2, 40))) - expected).mean()


@pytest.mark.long
@pytest.mark.parametrize("simplices", [on_two(False), True])
def test_fluids_segregate_to_capillary_equilibrium(simplices):
    coarse, fine = (segregation_error(cells, simplices) for cells in (7, 28))
    assert fine < np.minimum(1e-3, coarse / 4 + 1e-9)


def reservoir(simplices=False, **changes):
    """Deforming rock, compressible fluids, residual saturations, capillarity, and both kinds of completion."""
    mesh = fv.grid([120, 40], [6, 4], simplices=simplices, thickness=10.0)
    gas = fv.Fluid(viscosity=1e-4, density=600.0, compressibility=1e-8, relative_permeability=fv.Corey(2.5, 0.05, 0.8))
    brine = fv.Fluid(viscosity=1e-3, density=1000.0, compressibility=4e-10, relative_permeability=fv.Corey(3.0, 0.2))
    wells = {
        "in": fv.Well(along=[[7, 24], [7, 1]], rate=fv.Schedule([0, 6e5], [2e-3, 1e-3])),
        "out": fv.Well(along=[[113, 39], [113, 11]], bottom_hole_pressure=-1e5),
    }
    settings = {
        "boundaries": {"bottom": fv.Fixed()},
        "wells": wells,
        "gravity": 9.8,
        "capillary_pressure": fv.Curve([0, 1], [0, 2e4]),
    }
    pores = fv.PoreSpace(permeability=fv.Layers([3e-13, 1e-13]), porosity=0.2, biot_coefficient=0.8, biot_modulus=5e9)
    rock = changes.pop("rock", None) or fv.Maxwell(young_modulus=1e9, poisson_ratio=0.25, viscosity=4e14)
    return fv.TwoPhase(mesh, rock, pores, gas, brine, **settings | changes)


@pytest.mark.parametrize("simplices", [on_two(False), long_case(True)])
def test_each_fluid_is_conserved_even_in_steps_that_must_be_cut(simplices):
    model, bounds = reservoir(simplices), []
    simulation = fv.Simulation(model, [0, 1e5, 1e6, 3e7])
    result = simulation.run(visit=lambda snapshot: bounds.extend(snapshot["saturation"].dat.data_ro))
    final, test = result.final, fd.TestFunction(result.final["pressure"].function_space())
    volumes = fd.assemble(test * fd.dx).dat.data_ro
    swelling = fd.assemble(fd.div(final["displacement"]) * test * fd.dx).dat.data_ro / volumes
    pressure, share = final["pressure"].dat.data_ro, final["saturation"].dat.data_ro
    pores = 10 * volumes * (0.2 + 0.8 * np.expm1(swelling) + pressure / 5e9)
    # Densities are the stated ones at the top of the first well, and follow each fluid's whole pressure.
    depths = 24 - model.mesh.cell_centers[model.mesh.cell_numbers, 1]
    at_rest = -np.log1p(-4e-10 * 1000 * 9.8 * depths) / 4e-10
    held = {
        "injected": share * np.exp(1e-8 * (at_rest + pressure + 2e4 * share)),
        "resident": (1 - share) * np.exp(4e-10 * (at_rest + pressure)),
    }
    brine = model.mesh.comm.allreduce(0.2 * 10 * volumes @ np.exp(4e-10 * at_rest))
    injected = 2e-3 * 6e5 + 1e-3 * (3e7 - 6e5)
    assert result.wells["in"]["injected_volume"][-1] == pytest.approx(injected, rel=1e-9)
    for name, before in (("injected", 0), ("resident", brine)):
        gained = model.mesh.comm.allreduce(pores @ held[name]) - before
        assert gained == pytest.approx(
            sum(well[f"{name}_volume"][-1] for well in result.wells.values()), abs=1e-9 * injected
        )
    assert 0 <= np.min(bounds) <= np.max(bounds) <= 0.8


@both_ranks
def test_a_run_that_cannot_go_on_says_where():
    gas, brine = fv.Fluid(viscosity=1.0), fv.Fluid(viscosity=1.0)
    pores = fv.PoreSpace(permeability=1.0, porosity=0.2, biot_modulus=1.0)
    model = fv.TwoPhase(
        fv.grid([1, 1], [2, 2]), None, pores, gas, brine, wells={"pump": fv.Well([0.2, 0.2], rate=-1.0)}
    )
    with pytest.raises(
        fv.SolverError, match=r"The step of .* from t = 0\.\d* s failed: the pores close at \(0.25, 0.25\)"
    ):
        fv.Simulation(model, np.linspace(0, 1, 8)).run()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fv.Curve([0, 0.5, 1], [0, 0.6, 0.4]), "Row 3 .* must not fall"),
        (lambda: fv.Curve([0, 0.5, 0.5], [0, 0.6, 1]), "Row 3 .* must rise"),
        (lambda: fv.Corey(exponent=0.5), "exponent must be at least 1"),
        (lambda: reservoir(initial_saturation=1.5), "initial_saturation must be from 0 to 1"),
    ],
)
def test_bad_fluids_are_refused(build, message):
    with pytest.raises(fv.InputError, match=message):
        build()
