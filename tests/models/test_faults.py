"""Situations in which a solver can give a wrong number and no warning."""

import itertools

import firedrake as fd
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import firedrake_visco as fv
from firedrake_visco.common.keys import is_weight
from tests.support import (
    both_ranks,
    convergence_rate,
    creeping_column,
    long_case,
    long_on_two,
    mapped,
    relative_error,
    series,
    skewed,
)

DAY, MILLIDARCY = 86400.0, 9.869233e-16


def sealed(shale_modulus, two_fluids=False):
    """An aquifer 20 m thick under 80 m of shale, whose pressure rises by 1 MPa."""
    mesh = fv.grid([100], [5], geometry="column")
    mesh.add_region("aquifer", z=(0, 20))
    rock = fv.Elastic(young_modulus=fv.Regions({"default": shale_modulus, "aquifer": 2e10}), poisson_ratio=0.25)
    pores = fv.PoreSpace(permeability=fv.Regions({"default": 1e-23, "aquifer": 100 * MILLIDARCY}), porosity=0.2)
    water = fv.Fluid(viscosity=1e-3, compressibility=4.5e-10)
    options = {"boundaries": {"bottom": [fv.Roller(), fv.PorePressure(1e6)]}}
    model = fv.SinglePhase(mesh, rock, pores, water, **options)
    if two_fluids:
        saturation = fv.Regions({"default": 0.0, "aquifer": 0.5})
        model = fv.TwoPhase(
            mesh, rock, pores, fv.Fluid(viscosity=6e-5), water, initial_saturation=saturation, **options
        )
    return fv.Simulation(model, np.linspace(0, 30 * DAY, 11), [[100], [30]]).run().sensors


@long_on_two
@pytest.mark.parametrize("shale_modulus", [2e9, 2e10])
def test_a_seal_stays_dry_and_the_ground_rises_by_the_aquifers_swelling(shale_modulus):
    sensors = sealed(shale_modulus)
    assert series(sensors, "uz")[-1, 0] == pytest.approx(20 * 1e6 / 2.4e10, rel=0.01)
    assert series(sensors, "pressure")[-1, 1] < 1e3


@pytest.mark.long
def test_no_injected_fluid_enters_a_tight_caprock():
    assert series(sealed(2e9, two_fluids=True), "saturation")[-1, 1] < 1e-7


def relaxed(law, steps=10):
    """The stress along x after 1e9 s, under a pure shear of 5e-4 that is held from the start."""
    boundaries = {
        "left": fv.Displacement(x=0),
        "bottom": fv.Displacement(y=0),
        "right": fv.Displacement(x=0.05),
        "top": fv.Displacement(y=-0.05),
    }
    model = fv.Solid(fv.grid([100, 100], [2, 2]), law, boundaries=boundaries, dilatation="mean")
    return fv.Simulation(model, np.linspace(0, 1e9, steps + 1)).run()


@long_on_two
@pytest.mark.parametrize("exponent", [3.5, 5, 8])
def test_a_power_law_relaxes_as_its_closed_form_says_in_ten_long_steps(exponent):
    law = fv.PowerLaw(shear_modulus=1e10, bulk_modulus=2e10, viscosity=1e18, exponent=exponent, reference_stress=1e6)
    von_mises = 1e6 * ((10 * 3**0.5) ** (1 - exponent) + (exponent - 1) * 10) ** (1 / (1 - exponent))
    result = relaxed(law)
    assert result.final.stress[:, 0] == pytest.approx(von_mises / 3**0.5, rel=1e-4)
    assert not result.warnings


def test_a_power_law_finds_its_stress_for_any_step_and_any_trace_of_strain():
    random = np.random.default_rng(0)
    stress = torch.tensor([1e7, -1e7, 0, 0], dtype=torch.float64).expand(2000, -1)
    noise = torch.from_numpy(random.normal(size=(2000, 4)) * 10 ** random.uniform(-25, -14, (2000, 1)))
    for exponent, dt in itertools.product([1.5, 3.5, 8], [1e2, 1e5, 1e8, 1e9]):
        law = fv.PowerLaw(
            shear_modulus=1e10, bulk_modulus=2e10, viscosity=1e18, exponent=exponent, reference_stress=1e6
        )
        von_mises = 1e6 * ((10 * 3**0.5) ** (1 - exponent) + (exponent - 1) * dt / 1e8) ** (1 / (1 - exponent))
        assert relative_error(law.step(noise, stress, dt)[0][:, 0].detach(), von_mises / 3**0.5) < 1e-6


def sheared_error(steps, end, strain):
    law = fv.PowerLaw(shear_modulus=1.0, bulk_modulus=2.0, viscosity=1.0, exponent=5, reference_stress=3**0.5)
    times = np.linspace(0, end, steps + 1)[1:]

    def rate(time, stress):
        return (strain(time + 1e-6) - strain(time - 1e-6)) / 2e-6 - stress**5

    expected = solve_ivp(rate, (0, end), [0], "Radau", times, rtol=1e-10, atol=1e-12).y[0]
    return relative_error(fv.LabTest(law, tolerance=np.inf).run(fv.Record(times, strain(times), 0 * times)), expected)


def test_a_power_law_is_of_second_order_under_a_smooth_strain_and_finds_its_steady_stress_in_one_long_step():
    errors = [sheared_error(steps, 4.0, lambda time: 2 * np.sin(time)) for steps in (200, 400)]
    assert convergence_rate(errors) == pytest.approx(2, abs=0.15)
    assert sheared_error(3, 3000.0, lambda time: 0.5 * time) < 0.01


@long_on_two
def test_a_viscosity_that_lags_its_stress_warns_of_steps_that_are_too_long():
    def viscosity(stress):
        return 1e18 / (1.5 * fv.deviator(stress).square().sum(1, True) / 1e12 + 1e-6)

    law = fv.Maxwell(shear_modulus=1e10, bulk_modulus=2e10, viscosity=viscosity)
    assert "is too long for the law under material" in relaxed(law).warnings[0]


def well_pressure(mesh, permeability, **place):
    """Of a well at the origin, as a share of the exact one. The sides have the exact pressure of a line source."""
    rate, radius, across = 0.01, 0.1, np.array(permeability)[:2, :2]
    mean, principal = np.linalg.det(across) ** 0.5, np.linalg.eigvalsh(across)
    metric, slope = fd.Constant(np.linalg.inv(across / mean)), rate * 1e-3 / (2 * np.pi * mean * 20)

    def exact(x, _):
        arm = fd.as_vector([x[0], x[1]])
        return -slope / 2 * fd.ln(fd.dot(arm, metric * arm) / 1e6)

    sides = dict.fromkeys(
        set(mesh.boundaries) - ({"top", "bottom"} if mesh.dimension == 3 else set()), fv.PorePressure(exact)
    )
    wells = {"in": fv.Well(**place, rate=rate, radius=radius)}
    model = fv.SinglePhase(
        mesh, None, fv.PoreSpace(permeability=permeability), fv.Fluid(viscosity=1e-3), boundaries=sides, wells=wells
    )
    ellipse = np.sqrt(principal).mean() / np.sqrt(mean)
    return fv.Simulation(model, [0, 1]).run().wells["in"]["bottom_hole_pressure"][-1] / (
        -slope * np.log(radius * ellipse / 1e3)
    )


@long_on_two
@pytest.mark.parametrize("permeability", [[[1e-13, 0], [0, 1e-13]], [[3e-13, 1.5e-13], [1.5e-13, 1e-13]]])
@pytest.mark.parametrize("simplices", [False, long_case(True)])
def test_a_wells_pressure_is_right_on_any_plane_mesh_and_in_turned_anisotropy(simplices, permeability):
    mesh = mapped(skewed([15, 15], simplices, 0.04), lambda points: 1000 * (points - [0.53, 0.47]), thickness=20.0)
    assert well_pressure(mesh, permeability, at=[0, 0]) == pytest.approx(1, abs=0.005)


@pytest.mark.long
def test_a_wells_pressure_is_right_on_tetrahedra():
    mesh = mapped(fv.grid([1000, 1000, 20], [11, 11, 2], simplices=True), lambda points: points - [520, 490, 0])
    assert well_pressure(mesh, 1e-13 * np.eye(3), along=[[0, 0, 20], [0, 0, 0]]) == pytest.approx(1, abs=0.005)


def two_aquifers(wells, times):
    pores = fv.PoreSpace(permeability=fv.Layers([1e-13, 1e-26, 1e-13]), biot_modulus=5e9)
    model = fv.SinglePhase(
        fv.grid([500, 30], [5, 3], thickness=100), None, pores, fv.Fluid(viscosity=1e-3), wells=wells
    )
    return fv.Simulation(model, times, [[250, 25], [250, 5]]).run()


@both_ranks
@pytest.mark.parametrize("rate", [fv.Schedule([1000 * DAY], [-1e-5]), 0.0])
def test_a_shut_well_lets_nothing_cross_between_its_beds(rate):
    wells = {"in": fv.Well([50, 5], rate=1 / DAY), "shut": fv.Well(along=[[450, 30], [450, 0]], rate=rate)}
    result = two_aquifers(wells, np.linspace(0, 100 * DAY, 5))
    assert series(result.sensors, "pressure")[-1] == pytest.approx([0, 1e6], abs=5e3)
    assert result.wells["shut"]["bottom_hole_pressure"][-1] == pytest.approx(5e5, rel=0.02)


@long_on_two
def test_a_producer_shuts_where_its_pressure_would_inject():
    control = fv.Schedule([0, 50 * DAY], [-2e6, 2e6])
    result = two_aquifers(
        {"out": fv.Well([250, 5], bottom_hole_pressure=control, injects=False)}, np.linspace(0, 100 * DAY, 11)
    )
    assert result.wells["out"]["volume"][4:] == pytest.approx(-2e6 / 5e9 * 500 * 10 * 100, rel=1e-4)


def test_a_load_that_comes_and_goes_within_a_step_is_warned_of():
    def warnings(times):
        pulse = fv.History([0.3, 0.3, 0.4, 0.4], [0, 1, 1, 0])
        rock = fv.Maxwell(lame=2.0, shear_modulus=1.0, viscosity=fv.Layers([1, 2]), integrator="backward-euler")
        model = fv.Solid(
            fv.grid([1, 1], [2, 4]), rock, boundaries={"bottom": fv.Fixed(), "top": fv.Traction([1, 0], pulse)}
        )
        return fv.Simulation(model, times).run().warnings

    assert "boundary.top.traction has an event at t = 0.3 s that falls between two steps" in warnings([0, 0.25, 0.5])[0]
    assert warnings([0, 0.3, 0.4, 0.5]) == warnings([0, 0.35, 0.7]) == []


@long_on_two
def test_a_grid_that_was_warped_afterwards_is_still_exact_for_a_linear_pressure():
    mesh = fv.grid([1, 1], [4, 4])
    positions = mesh.domain.coordinates.dat.data
    positions[:, 1] += 0.5 * positions[:, 0]
    sides = dict.fromkeys(mesh.boundaries, fv.PorePressure(lambda x, _: x[0] + 2 * x[1]))
    boundaries = sides | {"top": fv.Inflow(1.5 / 1.25**0.5)}
    model = fv.SinglePhase(mesh, None, fv.PoreSpace(permeability=1.0), fv.Fluid(viscosity=1.0), boundaries=boundaries)
    found = series(fv.Simulation(model, [0, 1], mesh.cell_centers).run().sensors, "pressure")[-1]
    assert found == pytest.approx(mesh.cell_centers @ [1, 2])
    assert mesh.bounds[1] == pytest.approx([1, 1.5])


def two_squares(path, shift):
    """A Gmsh file of two cells that share no node, the second `shift` above the first."""
    nodes = [(x, y + level) for level in (0, shift) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    rows = "".join(f"{number} {x} {y} 0\n" for number, (x, y) in enumerate(nodes, 1))
    elements = "1 1 2 7 7 1 2\n2 3 2 1 1 1 2 3 4\n3 3 2 1 1 5 6 7 8\n"
    if fd.COMM_WORLD.rank == 0:
        path.write_text(
            f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n8\n{rows}$EndNodes\n$Elements\n3\n{elements}$EndElements\n"
        )
    fd.COMM_WORLD.barrier()
    return path


@both_ranks
def test_parts_that_are_not_joined_or_not_held_are_refused(common_path):
    with pytest.raises(
        fv.InputError, match=r"touch but are not joined: 2 nodes are doubled, such as the one at \(1, 1\)"
    ):
        fv.read_mesh(two_squares(common_path / "touching.msh", 1))
    apart = fv.read_mesh(two_squares(common_path / "apart.msh", 3))
    with pytest.raises(
        fv.InputError, match=r"The piece of apart.msh at \(0.5, 3.5\) shares no face with the rest, and is free"
    ):
        fv.Solid(apart, fv.Elastic(lame=1.0, shear_modulus=1.0), boundaries={"7": fv.Fixed()})


@long_on_two
def test_petsc_options_that_do_nothing_or_solve_nothing_are_named():
    def run(**petsc):
        return creeping_column(solver=fv.Solver("field-split", {"pc_type": "jacobi"} | petsc))[1].run()

    assert not run(ksp_monitor=False).warnings
    assert "PETSc made no use of ksp_rtoll" in run(ksp_rtoll=1e-3).warnings[0]
    assert "the balance of forces is off by" in run(ksp_rtol=0.1).warnings[0]
    with pytest.raises(fv.InputError, match="the linear solver leaves .* % of the residual"):
        run(ksp_type="preonly")


def test_an_adjoint_sees_the_new_jacobian_in_a_matrix_format_that_keeps_a_copy_of_its_own(monkeypatch):
    """As the format for GPUs does. A power law's Jacobian is not symmetric, and changes in each step."""

    def gradient(matrix_format):
        monkeypatch.setattr("firedrake_visco.models.solvers.devices.matrix_format", lambda _: matrix_format)
        law = fv.PowerLaw(lame=2.0, shear_modulus=1.0, viscosity=0.4, exponent=3, reference_stress=0.2)
        boundaries = {"bottom": fv.Fixed(), "top": fv.Traction([0.1, -0.05])}
        solver = fv.Solver("field-split", {"pc_type": "jacobi", "ksp_rtol": 1e-12})
        run = fv.Simulation(fv.Solid(fv.grid([1, 1], [2, 4]), law, boundaries=boundaries), [0, 1, 3], "top", solver)
        experiment = run.experiment(run.run().sensors)
        return experiment.adjoint([law.viscosity, law.exponent], experiment.predict())

    assert gradient("aijcrl") == pytest.approx(gradient(None), rel=1e-8)


def test_a_stiffness_without_hoop_stress_is_refused_in_axisymmetry():
    with pytest.raises(fv.InputError, match="no hoop stress"):
        fv.StressOperator(fv.grid([1, 1], [2, 2], geometry="axisymmetric"), fv.Anisotropic(np.eye(3)))


def test_a_well_or_a_region_named_network_keeps_its_estimates():
    weights = ["material.network.bypass", "materials.salt.network.weights.0", "material.viscosity.network.0.bias"]
    assert all(map(is_weight, weights))
    assert not any(map(is_weight, ["wells.network.rate", "materials.network.viscosity", "boundary.network.traction"]))


@long_on_two
def test_a_uniform_pressure_gives_a_uniform_stress_on_skewed_rings():
    mesh = skewed([3, 3], simplices=False)
    mesh = fv.Mesh(mesh.domain, mesh.boundaries, geometry="axisymmetric")
    sides = {"bottom": fv.Roller(), "top": fv.NormalPressure(3.0), "right": fv.NormalPressure(3.0)}
    model = fv.Solid(mesh, fv.Elastic(young_modulus=1e3, poisson_ratio=0.25), boundaries=sides)
    assert relative_error(fv.Simulation(model, [0, 1]).run().final.stress, [-3, -3, -3, 0, 0, 0]) < 1e-12
