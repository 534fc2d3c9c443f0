"""CO₂ and brine: their tables, their masses, their wells, and the gradients through them."""

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from scipy.optimize import brentq

import firedrake_visco as fv
from firedrake_visco.files.output.checkpoints import CONTAINER
from tests.random_sites import errors_of, random_site
from tests.support import (
    WORLD,
    adjoint_mismatch,
    both_ranks,
    long_case,
    on_two,
    quick_only,
    relative_error,
    series,
    taylor_rate,
    two_ranks,
)

DAY = 86400.0
CO2 = fv.Fluid(kind="co2")
BRINE = fv.Fluid(kind="brine", salinity=0.05)
SAND = fv.PoreSpace(permeability=1e-13, porosity=0.2)


def test_the_tables_have_the_published_values(shared):
    table = pd.read_csv(shared / "reference/co2_properties.csv").query("p_MPa >= 10")
    for salinity, rows in table.groupby("NaCl_mass_fraction"):
        state = (1e6 * rows.p_MPa.to_numpy(), 273.15 + rows.T_degC.to_numpy())
        co2, brine = CO2.properties(*state), fv.Fluid(kind="brine", salinity=salinity).properties(*state)
        for name in ("density", "viscosity"):
            np.testing.assert_allclose(co2[name], rows[f"co2_{name}"], rtol=1e-3)
            np.testing.assert_allclose(brine[name], rows[f"brine_{name}"], rtol=1e-3)
        np.testing.assert_allclose(
            brine["solubility"],
            rows.co2_mass_fraction.fillna(dict(zip(rows.index, brine["solubility"], strict=True))),
            rtol=1e-3,
        )
        warming = np.subtract(*(CO2.properties(state[0], state[1] + step)["enthalpy"] for step in (0.01, -0.01))) / 0.02
        np.testing.assert_allclose(warming, rows.co2_cp, rtol=0.02)


@pytest.mark.long
def test_the_tables_follow_coolprop_between_their_rows():
    from CoolProp.CoolProp import PropsSI

    random = np.random.default_rng(0)
    state = (np.exp(random.uniform(np.log(1e7), np.log(9e7), 5000)), random.uniform(275, 470, 5000))
    found = CO2.properties(*state)
    for name, key in (("density", "D"), ("viscosity", "V")):
        np.testing.assert_allclose(found[name], PropsSI(key, "P", state[0], "T", state[1], "CO2"), rtol=2e-3)
    assert CO2.standard_density == pytest.approx(PropsSI("D", "P", 101325, "T", 288.15, "CO2"), rel=1e-4)


@pytest.mark.parametrize("seed", quick_only(range(60), 18))
def test_a_random_site_keeps_its_masses_and_its_limit(seed):
    errors, excess, result = errors_of(random_site(seed))
    assert np.max(list(errors.values())) < 1e-8
    assert excess < 1e-3
    assert not result.warnings


@pytest.mark.parametrize("seed", [on_two(25), *(long_case(seed, ranks=1 + seed % 2) for seed in range(8))])
def test_so_does_one_under_the_field_split(seed):
    errors, _, result = errors_of(random_site(seed, fv.Solver("field-split")))
    assert np.max(list(errors.values())) < 1e-8
    assert not result.warnings


def tank(rate, pressure=15e6, temperature=330.0, end=10 * DAY, **options):
    """A cubic metre of rock."""
    mesh = fv.grid([1.0], [2], geometry="column")
    wells = {"well": fv.Well([0.2], mass_rate=rate)}
    options = {"initial_pressure": pressure, "temperature": temperature, "wells": wells} | options
    return fv.Simulation(fv.TwoPhase(mesh, None, SAND, CO2, BRINE, **options), np.linspace(0, end, 5), [[0.2]])


def test_brine_dissolves_what_it_can_before_any_gas_forms():
    drained = {"top": fv.PressureChange(0.0)}
    solubility = BRINE.properties(15e6, 330.0)["solubility"]
    little, much = (tank(rate, dissolution=True, boundaries=drained).run() for rate in (2e-6, 1e-5))
    assert np.abs(series(little.sensors, "saturation")).max() < 1e-12
    assert little.storage["inventory"]["free"] == pytest.approx(0, abs=1e-9)
    assert much.final["dissolved"].dat.data_ro.max() == pytest.approx(solubility, rel=1e-5)
    assert series(much.sensors, "saturation")[-1] > 0.01


def test_a_sealed_tank_reaches_the_pressure_at_which_both_masses_fit():
    def spare_volume(pressure):
        brine = 0.2 * BRINE.properties(15e6, 330.0)["density"] / BRINE.properties(pressure, 330.0)["density"]
        return 0.2 - brine - 0.864 / CO2.properties(pressure, 330.0)["density"]

    assert series(tank(1e-6).run().sensors, "pressure")[-1, 0] == pytest.approx(
        brentq(spare_volume, 15e6, 9e7), rel=1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            (1e-4,),
            r"from t = \S+ s failed: .* is at 97.\d MPa and 56.9 °C in the cell at \(0.\d+\), outside its tables",
        ),
        ((1e-9, 4.5e6, 288.0, 100 * DAY), r"t = \S+ s failed: CO₂ would boil or condense at 4.\d+ MPa and 14.9 °C in"),
        ((-1e-5,), r"t = \S+ s failed: the brine is at \S+ MPa .* outside its tables"),
    ],
)
def test_a_state_that_the_fluids_cannot_have_is_named_with_its_place_and_time(arguments, message):
    with pytest.raises(fv.SolverError, match=message):
        tank(*arguments).run()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tank(0.0, pressure=None), "kind needs the absolute pressure"),
        (lambda: tank(0.0, temperature=None), "kind needs a temperature"),
        (lambda: tank(0.0, temperature=55.0), "add 273.15"),
        (lambda: tank(0.0, contact=0.5), "contact needs model.gravity"),
        (lambda: fv.Fluid(kind="brine", salinity=35.0), "salinity must be a mass fraction"),
        (lambda: fv.Fluid(kind="CO2"), 'no kind of fluid "CO2"'),
        (lambda: fv.Fluid(kind="co2", compressibility=1e-8), "has its own compressibility"),
        (lambda: fv.Well([0.1], rate=1.0, mass_rate=1.0), "either rate or bottom_hole_pressure"),
        (lambda: fv.Well([0.1], bottom_hole_pressure=1.0, pressure_limit=2.0), "pressure_limit belongs to a rate"),
        (lambda: fv.grid([1, 1], [2, 2], top=[[0, 0], [0.5, 1], [0.7, 1]]), "do not surround it"),
        (lambda: fv.grid([1, 1, 1], [2, 2, 2], top=[[0, 0, 0], [1, 1, 1], [2, 2, 1]]), "must not lie on one line"),
    ],
)
def test_what_cannot_be_meant_is_refused(build, message):
    with pytest.raises(fv.InputError, match=message):
        build()


@both_ranks
def test_a_cap_with_a_transition_zone_under_a_dome_stays_at_rest():
    crest = [[place, 30 * np.cos(place / 300)] for place in np.linspace(-900, 900, 19)]
    mesh = fv.grid(x=fv.Axis([-900, 900], 18), y=fv.Axis([-20, 0], 4), top=crest)
    gas = fv.Fluid(kind="co2", relative_permeability=fv.Corey(2))
    brine = fv.Fluid(kind="brine", relative_permeability=fv.Corey(3, 0.2))
    options = {"gravity": 9.81, "initial_pressure": 15e6, "temperature": 330.0, "initial_saturation": 0.8}
    model = fv.TwoPhase(
        mesh, None, SAND, gas, brine, capillary_pressure=fv.Curve([0, 0.8], [1e4, 6e4]), contact=0.0, **options
    )
    snapshots = []
    fv.Simulation(model, [0, 1e8, 1e10]).run(visit=snapshots.append)
    first, _, last = (
        np.array([snapshot[name].dat.data_ro for name in ("pressure", "saturation")]) for snapshot in snapshots
    )
    assert np.abs(last - first).max(axis=1) == pytest.approx([0, 0], abs=0.1)
    assert np.abs(last - first)[1].max() < 1e-5
    buoyancy = 9.81 * np.subtract(*(fluid.properties(15.2e6, 330.0)["density"] for fluid in (brine, gas)))
    expected = np.interp(buoyancy * mesh.cell_centers[mesh.cell_numbers, 1], [1e4, 6e4], [0, 0.8])
    assert first[1] == pytest.approx(expected, abs=0.01)


def test_hysteresis_traps_what_land_says():
    """A slug rises out of the foot of a column, and leaves h / (1 + C h) behind, with C = 1 / 0.3 - 1 / 0.8."""
    mesh = fv.grid([100.0], [20], geometry="column")
    mesh.add_region("slug", z=(0, 5))
    gas = fv.Fluid(viscosity=5e-5, density=650.0, relative_permeability=fv.Corey(1, trapped=0.3))
    brine = fv.Fluid(viscosity=5e-4, density=1000.0, relative_permeability=fv.Corey(2, 0.2))
    start = fv.Regions({"default": 0.0, "slug": 0.6})
    model = fv.TwoPhase(mesh, None, SAND, gas, brine, gravity=9.81, initial_saturation=start)
    result = fv.Simulation(model, [0, *np.geomspace(1e5, 1e11, 20)], [[2.5]]).run()
    assert series(result.sensors, "saturation")[-1, 0] == pytest.approx(0.6 / (1 + 0.6 * (1 / 0.3 - 1 / 0.8)), rel=1e-6)


def test_one_fluid_takes_a_mass_rate_up_to_a_limit():
    """At the limit, steady radial flow is Thiem's."""
    mesh = fv.grid(x=np.geomspace(0.1, 1000, 9), y=[0, 10], geometry="axisymmetric")
    well = fv.Well([0.1, 5], mass_rate=fv.Schedule([0, 1, 2], [0.5, 5.0, 0.2]), pressure_limit=1e6)
    water = fv.Fluid(viscosity=1e-3, density=1100.0)
    model = fv.SinglePhase(
        mesh,
        None,
        fv.PoreSpace(permeability=1e-13),
        water,
        wells={"well": well},
        boundaries={"right": fv.PressureChange(0.0)},
    )
    log = fv.Simulation(model, [0, 1, 2, 3]).run().wells["well"]
    index = 2 * np.pi * 1e-13 * 10 / 1e-3 / np.log(1e4)
    assert log["rate"] == pytest.approx([0.5 / 1100, 1e6 * index, 0.2 / 1100])
    assert log["bottom_hole_pressure"] == pytest.approx(log["rate"] / index)
    assert log["mass"] == pytest.approx(1100 * np.cumsum(log["rate"]))


def store(solver=None, has_rock=False, is_cold=False, comm=WORLD, simplices=False):
    """Its well takes its rate, then holds its limit, and is then shut."""
    mesh = fv.grid([300, 30], [6, 3], thickness=50.0, comm=comm, simplices=simplices)
    mesh.add_region("seal", y=(20, 30))
    gas = fv.Fluid(kind="co2", relative_permeability=fv.Corey(2.2, 0.03, trapped=0.25))
    brine = fv.Fluid(kind="brine", salinity=0.1, relative_permeability=fv.Corey(3.3, 0.2))
    pores = fv.PoreSpace(permeability=fv.Regions({"default": 1e-13, "seal": 1e-18}), porosity=0.2, biot_modulus=1e10)
    rates = fv.Schedule(np.array([0, 40, 100]) * DAY, [0.2, 3.0, 0])
    cold = {"temperature": 300.0} if is_cold else {}
    options = {
        "wells": {"well": fv.Well(along=[[12, 18], [12, 1]], mass_rate=rates, pressure_limit=17.5e6, **cold)},
        "boundaries": {"right": fv.PressureChange(0.0)} | ({"bottom": fv.Fixed()} if has_rock else {}),
        "capillary_pressure": fv.Regions({"default": fv.Curve([0, 1], [0, 2e4]), "seal": fv.Curve([0, 1], [3e6, 9e6])}),
    }
    options |= {"heat": fv.Heat(conductivity=2.5, capacity=2e6, initial=330.0)} if is_cold else {"temperature": 330.0}
    quantities = ["pressure", "saturation", "dissolved", "injected_rate", *["temperature"] * is_cold]
    rock = limit = None
    if has_rock:
        rock = fv.Elastic(young_modulus=5e9, poisson_ratio=0.25)
        limit = fv.MohrCoulomb(0.6)
        options["initial_stress"] = fv.InitialStress(35e6, 0.7)
        quantities += ["uy", "pressure_margin"]
    model = fv.TwoPhase(mesh, rock, pores, gas, brine, gravity=9.81, initial_pressure=15e6, dissolution=True, **options)
    sensors = fv.Sensors([[20, 14], [70, 14], [20, 26]], quantities)
    return fv.Simulation(model, np.array([0, 20, 40, 70, 100, 400]) * DAY, sensors, solver, limit=limit)


UNKNOWNS = ["flow.permeability", "flow.porosity", "wells.well.pressure_limit", "fluid.injected.relative_permeability"]


@pytest.mark.parametrize(
    ("method", "has_rock", "is_cold"),
    [
        ("auto", False, False),
        on_two("field-split", False, False),
        long_case("auto", True, True),
        long_case("field-split", True, True, ranks=2),
    ],
)
def test_the_gradient_through_real_fluids_dissolution_and_a_limit(method, has_rock, is_cold):
    simulation = store(fv.Solver(method), has_rock, is_cold)
    pressures = simulation.run().wells["well"]["bottom_hole_pressure"]
    assert pressures[1] < 17e6 and pressures[2] == pytest.approx(17.5e6)
    keys = UNKNOWNS + ["wells.well.temperature"] * is_cold + ["material.young_modulus"] * has_rock
    # Upwinding, hysteresis and the appearance of gas are kinks, which a longer step would cross.
    assert taylor_rate(simulation, keys, step=1e-4) > 1.9
    parameters = [value for key, value in simulation.parameters.items() if key.startswith((*keys, "wells.well.mass"))]
    assert adjoint_mismatch(simulation, parameters) < 1e-6


@pytest.mark.long
def test_firedrakes_own_assembly_agrees():
    """One step alone, as UFL takes a minute over these forms."""
    runs = [fv.Simulation(store().model, [0, 20 * DAY], solver=fv.Solver(compiled=flag)) for flag in (True, False)]
    ours, theirs = (run.run().final for run in runs)
    for name in ("pressure", "saturation", "dissolved"):
        assert ours[name].dat.data_ro == pytest.approx(theirs[name].dat.data_ro, rel=1e-7, abs=1e-12)


@pytest.mark.long
def test_triangles_keep_the_mass_of_real_fluids_too():
    inventory = store(simplices=True).run().storage["inventory"]
    assert sum(inventory[name] for name in ("free", "trapped", "dissolved", "left")) == pytest.approx(
        inventory["injected"], rel=1e-8
    )


@two_ranks
def test_two_ranks_equal_one():
    shared, alone = (store(comm=comm).run() for comm in (WORLD, MPI.COMM_SELF))
    np.testing.assert_allclose(shared.sensors.values, alone.sensors.values, rtol=1e-7, atol=1e-10)
    for name, table in alone.storage.items():
        np.testing.assert_allclose(list(shared.storage[name].values()), list(table.values()), rtol=1e-7, atol=1e-6)


def test_a_resumed_run_has_the_whole_inventory(tmp_path):
    def stop(snapshot):
        if snapshot.time == 70 * DAY:
            raise fv.SolverError("enough")

    simulation = store()
    with pytest.raises(fv.SolverError):
        simulation.run(visit=stop, checkpoint=fv.Checkpoint(tmp_path / "run"))
    resumed = simulation.run(checkpoint=fv.Checkpoint(tmp_path / "run", resume=True))
    for name, column in simulation.run().storage["inventory"].items():
        np.testing.assert_array_equal(resumed.storage["inventory"][name], column)


@pytest.mark.parametrize("compressibility", [0, 1e-8])
def test_a_checkpoint_of_an_earlier_release_goes_on_unless_a_fluid_is_compressible(compressibility, tmp_path):
    fluids = (fv.Fluid(viscosity=5e-5, compressibility=compressibility), fv.Fluid(viscosity=1e-3))
    sides = {"bottom": fv.Inflow(1e-9), "top": fv.PressureChange(0.0)}
    model = fv.TwoPhase(fv.grid([1.0], [4], geometry="column"), None, SAND, *fluids, boundaries=sides)
    simulation = fv.Simulation(model, [0, 1e6], sensors=[[0.1]])
    path = tmp_path / "run"
    first = simulation.run(checkpoint=fv.Checkpoint(path))
    arrays, facts = CONTAINER.read(path)
    del arrays["exchanged"]
    stored = b"".join(CONTAINER.blocks(arrays, facts))
    path.write_bytes(stored)
    if compressibility:
        with pytest.raises(fv.InputError, match=r"two compressible fluids have been corrected.*Start again"):
            simulation.run(checkpoint=fv.Checkpoint(path, resume=True))
        assert path.read_bytes() == stored
    else:
        resumed = simulation.run(checkpoint=fv.Checkpoint(path, resume=True))
        np.testing.assert_array_equal(resumed.sensors.values, first.sensors.values)


def test_the_margin_is_the_rise_of_pressure_that_brings_rock_to_its_limit():
    limit = fv.MohrCoulomb(0.6, 2e6)
    sheared, even = np.array([[-30e6, -14e6, -20e6, 3e6, 0, 0]]), np.array([[-9e6, -8e6, -9e6, 0, 0, 0]])
    assert limit.nearness(sheared + limit.margin(sheared) * np.repeat([1, 0], 3)) == pytest.approx(1)
    assert limit.margin(even) == pytest.approx(8e6)


@both_ranks
def test_the_plumes_area_and_outline_are_those_of_its_cells():
    """A ring of cells in the lower layer, with one more above a corner, on a grid that dips."""
    mesh = fv.grid(x=[0, 1, 3, 6, 10], y=[0, 2, 4, 6], z=[0, 1, 2], top=[[0, 0, 0], [1, 0, 0.1], [0, 1, 0]])
    filled = np.zeros((2, 3, 4))
    filled[0, :, :3] = filled[1, 0, 0] = 0.3
    filled[0, 1, 1] = 0
    fluid = fv.Fluid(viscosity=1.0)
    model = fv.TwoPhase(mesh, None, SAND, fluid, fluid, initial_saturation=fv.Cells(filled.ravel()))
    tables = fv.Simulation(model, [0, 1]).run().storage
    assert [column[0] for column in tables["plume"].values()] == [0, 32, 0, 6, 0, 6]
    outline = pd.DataFrame(tables["outline"]).query("time == 0")
    areas = [abs(np.trapezoid(ring.y, ring.x)) for _, ring in outline.groupby("ring")]
    assert relative_error(sorted(areas), [4, 36]) < 1e-12
