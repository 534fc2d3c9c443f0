"""The Coulomb stress on faults with a throw."""

import json
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
from mpi4py import MPI
from scipy.spatial import KDTree

import firedrake_visco as fv
from firedrake_visco.files.data.reservoirs.faults import given_fault_points
from firedrake_visco.models.recording.faults import log
from firedrake_visco.models.recording.faults.local_solution import LocalSolution
from problems import fault_section
from tests.reservoirs import block_deck, corner_point_deck
from tests.support import WORLD, adjoint_mismatch, long_case, long_on_two, taylor_rate, two_ranks, write

QUANTITY = "fault_coulomb_stress_change"
SPRING = {"young_modulus": 14e9, "poisson_ratio": 0.25}
# In the middle of `field`.
PLACE = {"x": 15e3, "y": 15e3, "depth": 2900, "thickness": 225}
TWO_FAULTS = PLACE | {"fault": ["A", "B"], "y": [15e3, 12e3], "throw": [75, 150], "dip": [90, 60], "dip_direction": 90}


def by_polygons(dip, throw, thickness, changes, ratio=2 / 3, friction=0.6, patch=40.0):
    """The second route: each slab is a polygon, whose stress is the Hessian of its logarithmic potential.

    Positions are complex. `changes` are the two sides' pressures, and `ratio` is b (1 − 2ν) / (1 − ν).
    """
    span = throw + thickness
    depths = (np.arange(4000) + 0.5) / 4000 * span
    down = np.exp(-1j * np.radians(dip))
    step = -down / down.imag
    points = depths * step + 1e-6
    higher = [0, -1e7, -1e7 - 1j * thickness, thickness * step]
    lower = [throw * step, span * step, 1e7 - 1j * span, 1e7 - 1j * throw]
    mean, deviator = 0, 0
    for corners, change in zip((higher, lower), changes, strict=True):
        for start, end in zip(corners, np.roll(corners, -1), strict=True):
            logarithm = np.log((end - points) / (start - points)) / (2 * np.pi)
            # Half of σxx + σzz; and half of σxx − σzz, less i σxz.
            mean = mean - ratio * change * logarithm.imag / 2
            deviator = deviator + ratio * change * logarithm * 1j * np.conj(end - start) / (end - start) / 2
    along_fault = deviator * down**2
    touches = np.array([depths < thickness, depths > throw])
    pressure = changes @ touches / np.maximum(touches.sum(axis=0), 1)
    # The hanging wall slips down. It is the higher side of a reverse fault.
    coulomb = np.sign(100 - dip) * -along_fault.imag + friction * (mean - along_fault.real + pressure)
    count = min(round(4000 * patch / span), 4000)
    return np.convolve(coulomb, np.ones(count) / count, "valid").max()


def around(folder, comm=WORLD, tops=((2900,),), cell_size=3400, **options):
    """A field 30 km wide, where the smooth stress is under 0.15 MPa for a change of 25 MPa."""
    if comm.rank == 0:
        corner_point_deck(folder, tops, size=(30e3 / len(tops[0]), 30e3 / len(tops), 225))
    comm.barrier()
    return fv.mesh_around(fv.read_reservoir(folder / "FAULTED.GRDECL"), cell_size=cell_size, comm=comm, **options)


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    return around(tmp_path_factory.mktemp("field"), MPI.COMM_SELF)


def depleted(mesh, reservoir=None, **options):
    laws = {"default": fv.Elastic(**SPRING), "reservoir": reservoir or fv.Elastic(**SPRING)}
    return fv.Solid(mesh, laws, pressure={"reservoir": fv.PressureChange(-25e6, history=lambda time: time)}, **options)


def yielding(mesh, solver=None):
    """Every term of the stress on its faults depends on its parameters."""
    count = mesh.regions["reservoir"].sum()
    moduli = fv.Cells(np.linspace(11e9, 17e9, count))
    sand = fv.preset("preconsolidated", young_modulus=moduli, poisson_ratio=0.2, virgin_modulus=8e9)
    options = {"biot_coefficient": 0.8, "initial_stress": fv.InitialStress(density=2300), "initial_head": 0}
    faults = fv.Faults(TWO_FAULTS)
    return fv.Simulation(
        depleted(mesh, sand, **options), [0, 0.5, 1], fv.Sensors(quantities=QUANTITY), solver, faults=faults
    )


def test_the_local_solution_is_that_of_two_polygons():
    random = np.random.default_rng(0)
    thickness, throw, dip = random.uniform([10, 0, 45], [350, 400, 140], (60, 3)).T
    throw[:20] /= 10
    changes = random.uniform(-25, 10, (60, 2))
    changes[::2, 0] = changes[::2, 1]
    points = given_fault_points(PLACE | {"thickness": thickness, "throw": throw, "dip": dip, "dip_direction": 0})
    slabs = (changes[..., None] * [-2 / 3, -2 / 3, 1]).reshape(-1, 6, 1)
    expected = [
        by_polygons(*point, friction=0.5, patch=30) for point in zip(dip, throw, thickness, changes, strict=True)
    ]
    np.testing.assert_allclose(LocalSolution(points, 0.5, 30).greatest(slabs)[:, 0], expected, atol=0.05)


def test_faults_in_a_wide_field_follow_the_pressure_in_any_direction(field):
    directions = [0, 37, 90, 200]
    faults = fv.Faults(PLACE | {"throw": 150, "dip": 60, "dip_direction": directions}, friction=0.4, patch=20)
    result = fv.Simulation(depleted(field, biot_coefficient=0.8), [0, 0.4, 1], faults=faults).run()
    expected = by_polygons(60, 150, 225, np.full(2, -25e6), 0.8 * 2 / 3, 0.4, 20)
    np.testing.assert_allclose(result.faults["coulomb_stress_change"], expected, atol=0.15e6)
    np.testing.assert_allclose(result.faults["pressure_change"], -25e6)
    np.testing.assert_allclose(
        result.fault_history["coulomb_stress_change"], [0, 0.4 * expected, expected], atol=0.15e6
    )
    assert result.fault_history["loaded_share"].tolist() == [0, 1, 1]
    assert result.warnings == []


def test_a_reverse_fault_without_a_throw_is_the_normal_one_that_dips_the_other_way(field):
    """Near the field's edge, where the smooth stress has a shear."""
    faults = fv.Faults(PLACE | {"x": 2000, "throw": 0, "dip": [60, 120], "dip_direction": [90, 270]})
    normal, reverse = fv.Simulation(depleted(field), [0, 1], faults=faults).run().faults["coulomb_stress_change"]
    assert reverse == pytest.approx(normal)


def test_a_reservoir_that_creeps_in_volume_loads_its_faults_as_a_softer_one_would(field):
    """Once it has crept, its bulk modulus is halved. That is a Poisson's ratio of 1/14, with the same shear modulus."""
    sand = fv.preset("volume-creep", **SPRING, bulk_viscosity=1e6, creep_modulus=28e9 / 3)
    result = fv.Simulation(depleted(field, sand), [0, 0.5, 1], faults=fv.Faults(TWO_FAULTS)).run()
    expected = [by_polygons(dip, throw, 225, np.full(2, -25e6), 12 / 13) for dip, throw in ((90, 75), (60, 150))]
    np.testing.assert_allclose(result.faults["coulomb_stress_change"], expected, atol=0.2e6)


def test_each_side_of_a_grids_fault_has_its_own_pressure(tmp_path):
    """The mesh's middle column holds both sides."""
    mesh = around(tmp_path, tops=[[2975, 2900]], compartments={"west": [True, False], "east": [False, True]})
    load = {"west": fv.PressureChange(-25e6), "east": fv.PressureChange(-5e6)}
    result = fv.Simulation(fv.Solid(mesh, fv.Elastic(**SPRING), pressure=load), [0, 1], faults=fv.Faults()).run()
    assert result.faults["dip_direction"].tolist() == [270]
    expected = by_polygons(90, 75, 225, np.array([-5e6, -25e6]))
    assert result.faults["coulomb_stress_change"] == pytest.approx(expected, abs=0.15e6)


def test_a_sensor_reads_the_nearest_point_at_every_time(field, monkeypatch):
    monkeypatch.setattr(log, "MAX_VALUES", 4)
    sensors = fv.Sensors([[15100, 12200, 0]], QUANTITY)
    result = fv.Simulation(depleted(field), [0, 0.25, 0.5, 1], sensors, faults=fv.Faults(TWO_FAULTS)).run()
    last = result.faults["coulomb_stress_change"][1]
    np.testing.assert_allclose(result.sensors.values, last * np.array([0, 0.25, 0.5, 1]), rtol=1e-6)
    assert result.fault_history["time"].tolist() == [0, 0.5, 1] * 2


def test_gradients_are_exact(tmp_path):
    simulation = yielding(around(tmp_path, cell_size=10e3))
    keys = ["material.young_modulus", "material.poisson_ratio", "flow.biot_coefficient", "pressure.reservoir.change"]
    keys += [f"materials.reservoir.{name}" for name in ("young_modulus", "poisson_ratio", "virgin_modulus")]
    assert taylor_rate(simulation, keys) > 1.9
    assert adjoint_mismatch(simulation, [simulation.parameters[key] for key in keys]) < 1e-6


@pytest.mark.long
@two_ranks
def test_two_ranks_give_the_values_and_the_gradient_of_one(common_path):
    found = []
    for comm, folder in ((WORLD, common_path), (MPI.COMM_SELF, common_path / f"{WORLD.rank}")):
        folder.mkdir(exist_ok=True)
        simulation = yielding(around(folder, comm, cell_size=10e3))
        result = simulation.run()
        experiment = simulation.experiment(result.sensors)
        parameters = [simulation.parameters[f"{law}.young_modulus"] for law in ("material", "materials.reservoir")]
        experiment.predict()
        gradient = experiment.adjoint(parameters, np.ones(len(result.sensors)))
        tangent = experiment.tangent(parameters, np.ones((1, len(gradient))))[0]
        found.append([result.faults["coulomb_stress_change"], result.sensors.values, gradient, tangent])
    for parallel, serial in zip(*found, strict=True):
        np.testing.assert_allclose(parallel, serial, atol=1e-6 * np.abs(serial).max())


@pytest.mark.long
def test_a_condensed_cover_gives_the_stress_and_the_gradient_of_the_whole_mesh(field):
    found = []
    for condense in (True, False):
        simulation = yielding(field, fv.Solver(condense=condense))
        result = simulation.run()
        experiment = simulation.experiment(result.sensors)
        experiment.predict()
        parameters = [
            simulation.parameters[f"materials.reservoir.{key}"] for key in ("virgin_modulus", "poisson_ratio")
        ]
        gradient = experiment.adjoint(parameters, np.ones(len(result.sensors)))
        found.append([*result.faults["coulomb_stress_change"], *result.sensors.values, *gradient])
    np.testing.assert_allclose(*found, rtol=0.02)


def test_a_resumed_run_has_the_whole_history(field, tmp_path):
    def stop(snapshot):
        if snapshot.time == 0.5:
            raise fv.SolverError("stopped")

    simulation = fv.Simulation(depleted(field), [0, 0.25, 0.5, 1], faults=fv.Faults(TWO_FAULTS))
    with pytest.raises(fv.SolverError):
        simulation.run(visit=stop, checkpoint=fv.Checkpoint(tmp_path / "run"))
    resumed = simulation.run(checkpoint=fv.Checkpoint(tmp_path / "run", resume=True)).fault_history
    np.testing.assert_allclose(
        resumed["coulomb_stress_change"], simulation.run().fault_history["coulomb_stress_change"]
    )


@long_on_two
def test_an_inversion_gives_the_faults_a_band_and_a_chance(common_path):
    """The stress is proportional to the pressure, so it has the same relative deviation."""
    around(common_path, tops=[[2900, 2975]], cell_size=15e3)
    write(common_path / "gauge.csv", "time,uz\n0.5,-0.14\n1,-0.29\n")
    text = """
    mesh = { around = "FAULTED.GRDECL", cell_size = 6000 }
    pressure.reservoir = { change = "-25 MPa", history = { times = [0, 1], values = [0, 1] } }
    material = { law = "elastic", young_modulus = "14 GPa", poisson_ratio = 0.25 }
    time = { end = 1, steps = 2 }
    faults = {}
    observations = { file = "gauge.csv", at = [15000, 15000, 0], noise = "20 mm" }
    unknowns.pressure.reservoir.change = {}
    forecast.sensors.quantities = ["fault_coulomb_stress_change"]
    thresholds.fault_coulomb_stress_change.above = "0.7 MPa"
    """
    case = fv.Case(write(common_path / "case.toml", text))
    estimate = case.solve()
    forecast = estimate.forecast(case.forecast)
    fv.write_results(estimate, common_path / "out", forecast=forecast, thresholds=case._thresholds)
    (fault,) = pd.read_csv(common_path / "out/faults.csv").itertuples()
    key = "pressure.reservoir.change"
    assert fault.pressure_change == pytest.approx(estimate.values[key])
    share = estimate.standard_deviations[key] / -estimate.values[key]
    assert [fault.sigma, forecast.sigma[-1]] == pytest.approx([share * fault.coulomb_stress_change] * 2, rel=1e-5)
    summary = json.loads((common_path / "out/result.json").read_text())
    assert summary["faults"]["greatest"] == pytest.approx(fault.coulomb_stress_change)
    assert summary["chances"][0]["chance"] == pytest.approx(fv.chance(forecast, above=0.7e6).max())
    report = (common_path / "out/report.html").read_text()
    for words in ("compressibility is the elastic one", "risen at 100 %", "most loaded", "read as safer", "too wide"):
        assert words in report
    assert "could not be drawn" not in report


def test_the_stress_in_cells_says_that_it_misses_a_throw(field, tmp_path):
    def warns(mesh, **options):
        return any("may read as safer" in text for text in fv.Simulation(depleted(mesh), [0, 1], **options)._warnings)

    faulted = around(tmp_path, tops=[[2900, 2975]])
    limit = fv.MohrCoulomb(0.6, normal=[1, 0, 0])
    sensors = fv.Sensors([[15e3, 15e3, -3000]], "stress_xx")
    assert warns(faulted, limit=limit)
    assert warns(faulted, sensors=sensors)
    assert warns(field, sensors=sensors, faults=fv.Faults(TWO_FAULTS))
    assert not warns(faulted, sensors="top")
    assert not warns(field, limit=limit)


def test_a_reservoir_unlike_its_cover_gets_a_warning(field):
    stiff = fv.Elastic(young_modulus=42e9, poisson_ratio=0.25)
    (warning,) = fv.Simulation(depleted(field, stiff), [0, 1], faults=fv.Faults(TWO_FAULTS)).run().warnings
    assert "At 2 of the faults' 2 points" in warning
    assert "up to 3." in warning


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (
            {"x": [15e3, 90e3]},
            r'1 of 2 points lie outside the field, such as that of the fault "B" at \(90000, 12000\)',
        ),
        ({"x": 250e3}, "2 of 2 points lie outside the field.* map projection"),
        ({"depth": 2.9}, 'the fault "A" has a depth of 2.9 m .* the reservoir lies 3012 m deep'),
        ({"depth": -2900}, "positive down"),
    ],
)
def test_faults_away_from_the_reservoir_are_refused(field, columns, cause):
    with pytest.raises(fv.InputError, match=cause):
        fv.Simulation(depleted(field), [0, 1], faults=fv.Faults(TWO_FAULTS | columns))


def test_what_faults_lack_is_named(field, tmp_path):
    model = depleted(field)
    column = fv.Solid(fv.grid([1.0], [1], geometry="column"), fv.Elastic(**SPRING), boundaries={"top": fv.Fixed()})
    blocks = fv.mesh_around(fv.read_reservoir(block_deck(tmp_path, (1, 1, 1))), cell_size=400)
    attempts = {
        "has no throw of 1 m or more": (model, None, fv.Faults()),
        "is no corner-point grid": (depleted(blocks), None, fv.Faults()),
        "need a mesh around a reservoir": (column, None, fv.Faults(TWO_FAULTS)),
        "needs faults": (model, fv.Sensors(quantities=QUANTITY), None),
        "15000 m from the nearest point": (model, fv.Sensors([[0, 15e3, 0]], QUANTITY), fv.Faults(TWO_FAULTS)),
    }
    for cause, (own_model, sensors, faults) in attempts.items():
        with pytest.raises(fv.InputError, match=cause):
            fv.Simulation(own_model, [0, 1], sensors, faults=faults)


@pytest.mark.long
@pytest.mark.usefixtures("without_pictures")
def test_a_grid_with_a_throw_reads_as_loaded_and_counts_it_once(shared, tmp_path):
    """Long slabs give 1.34 MPa. In the middle of a box, the horizontal stress is less by S 2/π atan(h / 2√2 a)."""
    shutil.copytree(shared / "faults/field", tmp_path, dirs_exist_ok=True)
    (simulation,) = fv.Case(tmp_path / "around.toml").simulations
    fv.write_results(simulation, tmp_path / "out")
    (found,) = pd.read_csv(tmp_path / "out/faults.csv")["coulomb_stress_change"]
    smooth = -0.6 * 25e6 * 2 / 3 * 2 / np.pi * np.arctan(225 / (2 * np.sqrt(2) * 3000))
    assert found == pytest.approx(1.34e6 + smooth, abs=0.06e6)
    assert "may read as safer" in (tmp_path / "out/result.json").read_text()


@pytest.mark.long
def test_groningens_faults_are_those_of_the_closed_form(shared, shared_data, tmp_path):
    text = f'base = "{shared}/cases/groningen.toml"\ntime.times = [2024-01-01]\n'
    faults = fv.Case(write(tmp_path / "case.toml", text)).simulations[0].run().faults
    found = faults["coulomb_stress_change"] / 1e6
    factor = np.vectorize(runpy.run_path(shared / "reference/fault_stress.py")["coulomb_factor"])
    maps = pd.read_csv(shared_data / "groningen/pressure_maps.csv")
    cells = KDTree(maps[["x", "y"]]).query(np.column_stack([faults["x"], faults["y"]]))[1]
    fall = (maps["1963-01-01"] - maps["2024-01-01"]).to_numpy()[cells] / 10
    expected = fall[::5] * factor(*(faults[name][::5] for name in ("dip", "throw", "thickness")))
    assert np.median(np.abs(found[::5] - expected)) < 0.3
    assert np.mean(found > 0) == pytest.approx(0.68, abs=0.04)
    assert np.median(found) == pytest.approx(1.2, abs=0.3)


@pytest.mark.parametrize(
    ("site", "least", "most"),
    [
        long_case("Uniform", -0.1, 0.1),
        long_case("The reservoir compacts twice as much, by yielding", 0, 2),
        long_case("The caprock is twice as stiff", -0.5, 0),
    ],
)
def test_a_fault_in_layered_rock_is_near_a_section_meshed_by_hand(site, least, most):
    """The bounds of the difference, in MPa, are those that the manual states."""
    laws = fault_section.sites()[site]
    found = fault_section.in_field(fault_section.field_mesh(), laws).faults["coulomb_stress_change"][0]
    assert least < (found - fault_section.in_section(*fault_section.FAULTS[0], laws)) / 1e6 < most
