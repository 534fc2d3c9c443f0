"""A reservoir's condensed cover, against the whole mesh."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from mpi4py import MPI

import firedrake_visco as fv
from benchmarks.baselines.geertsma import ground_motion
from firedrake_visco.cases import checking
from firedrake_visco.models.geometry.remeshing import refined
from firedrake_visco.models.recording import condensation
from firedrake_visco.models.stepping.condensed.loop import CondensedLoop
from firedrake_visco.models.stepping.condensed.times import LEAST_LOAD
from tests.reservoirs import block_deck
from tests.support import adjoint_mismatch, both_ranks, long_case, long_on_two, relative_error, taylor_rate, write

YEAR = 365.25 * 86400
TIMES = YEAR * np.array([0, 1, 2, 4, 5])
GROUND = [[x, y, 0] for x in (-900, 300, 1200, 2100) for y in (200, 1100)]
KEY = "materials.reservoir.uniaxial_compressibility"
CONDENSED, WHOLE = fv.Solver(condense=True), fv.Solver("direct")
ELASTIC = {"uniaxial_compressibility": 1e-10, "poisson_ratio": 0.25}
AT_REST = {"initial_stress": fv.InitialStress(ratio=0.7, density=2300), "initial_head": 0.0}


class Field:
    """Twenty cells of a map, 1 km down. Their pressure falls from one side."""

    def __init__(self, folder):
        random = np.random.default_rng(0)
        rows = [f"{500 * i},{500 * j},{random.uniform(40, 90)}\n" for i in range(5) for j in range(4)]
        path = write(folder / "map.csv", "x,y,thickness\n" + "".join(rows))
        self.reservoir = fv.read_reservoir(path, depth=1000)
        along = self.reservoir.corners[:, :, 0].mean(axis=1)
        self.pressures = np.array([2e7 - 2e6 * year * np.exp(-along / (500 + 900 * year)) for year in TIMES / YEAR])
        self._meshes = {}

    def mesh(self, alone=False):
        if alone not in self._meshes:
            comm = MPI.COMM_SELF if alone else MPI.COMM_WORLD
            self._meshes[alone] = fv.mesh_around(self.reservoir, cell_size=500, reservoir_layers=1, comm=comm)
        return self._meshes[alone]

    def tenfold(self):
        """A smooth map of the compressibility."""
        x, y, _ = self.mesh().cell_centers[self.mesh().regions["reservoir"]].T
        wave = np.cos(x / 700) + np.sin(y / 900)
        return 1e-10 * 10 ** ((wave - wave.min()) / np.ptp(wave) - 0.5)

    def simulation(self, law, solver, sensors=GROUND, alone=False, cover=None, **options):
        laws = {"default": cover or fv.Elastic(young_modulus=12e9, poisson_ratio=0.3), "reservoir": law}
        load = {"reservoir": fv.ReservoirPressure(TIMES, self.pressures)}
        model = fv.Solid(self.mesh(alone), laws, pressure=load, biot_coefficient=0.9, **options)
        return fv.Simulation(model, TIMES, sensors, solver)


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    return Field(MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("field")))


def mapped_sand(values=(1e-10,) * 20):
    return fv.Elastic(uniaxial_compressibility=fv.Cells(np.array(values)), poisson_ratio=0.25)


def creeping_sand():
    return fv.preset("volume-creep", **ELASTIC, bulk_viscosity=3e17, creep_modulus=4e9)


def isotach_sand():
    return fv.preset("isotach", **ELASTIC, compression_index=4e-3, creep_index=2e-4, age=3e10)


@both_ranks
@pytest.mark.filterwarnings("error:Applying str")
def test_it_is_exact_for_the_rock_that_it_was_made_with_also_in_the_cover(field):
    sensors = [fv.Sensors(GROUND), fv.Sensors([[700, 600, -500], [700, 600, -1010]], ["uz", "tilt_x"])]
    found = field.simulation(mapped_sand(field.tenfold()), CONDENSED, sensors).run()
    expected = field.simulation(mapped_sand(field.tenfold()), WHOLE, sensors).run()
    for quantity in ("ux", "uz", "tilt_x"):
        rows = expected.sensors.quantities == quantity
        assert relative_error(found.sensors.values[rows], expected.sensors.values[rows]) < 2e-3
    np.testing.assert_allclose(found.final.stress, expected.final.stress, atol=2e-3 * 1e7)
    assert found.warnings == expected.warnings
    assert found.condensed
    assert not expected.condensed


@both_ranks
def test_it_adapts_when_the_stiffness_then_varies_tenfold_and_all_ranks_equal_one(field):
    readings = []
    for solver, alone in ((CONDENSED, False), (CONDENSED, True), (WHOLE, False)):
        sand = mapped_sand()
        simulation = field.simulation(sand, solver, alone=alone)
        simulation.run()
        sand.uniaxial_compressibility.data[:] = torch.from_numpy(field.tenfold())
        readings.append(simulation.run().sensors.values)
    np.testing.assert_allclose(readings[0], readings[2], atol=0.01 * np.abs(readings[2]).max())
    assert relative_error(readings[0], readings[1]) < 1e-6


@pytest.mark.parametrize(("law", "options"), [(creeping_sand, {}), long_case(isotach_sand, AT_REST, ranks=2)])
def test_a_reservoir_creeps_as_on_the_whole_mesh_and_its_gradient_is_exact(field, law, options):
    sensors = [fv.Sensors(GROUND), fv.Sensors([[700, 600, -1010]], ["stress_xx"])]
    simulation = field.simulation(law(), CONDENSED, sensors, **options)
    found, expected = simulation.run().sensors, field.simulation(law(), WHOLE, sensors, **options).run().sensors
    elastic = field.simulation(fv.Elastic(**ELASTIC), WHOLE, sensors, **options).run().sensors
    for quantity in ("uz", "stress_xx"):
        rows = expected.quantities == quantity
        assert relative_error(elastic.values[rows], expected.values[rows]) > 0.02
        np.testing.assert_allclose(
            found.values[rows], expected.values[rows], atol=0.005 * np.ptp(expected.values[rows])
        )
    keys = [
        key for key in simulation.parameters if key.startswith(("materials.", "pressure.", "flow.", "initial_stress.r"))
    ]
    assert adjoint_mismatch(simulation, [simulation.parameters[key] for key in keys]) < 1e-6
    assert taylor_rate(simulation, keys, ["uz"]) > 1.9


@both_ranks
def test_leaps_give_what_the_steps_give_and_their_gradient_is_exact(field):
    simulation = field.simulation(mapped_sand(field.tenfold()), CONDENSED)
    stepped = simulation.run().sensors
    slack = LEAST_LOAD * np.abs(stepped.values).max()
    np.testing.assert_allclose(simulation.predict(stepped).values, stepped.values, atol=slack)
    between = replace(stepped.select(stepped.times == TIMES[3]), reference_times=np.full(24, TIMES[1]))
    found = simulation.predict(replace(between, times=np.full(24, 3 * YEAR))).values
    by_time = stepped.values.reshape(len(TIMES), -1)
    np.testing.assert_allclose(found, (by_time[2] + by_time[3]) / 2 - by_time[1], atol=slack)
    keys = [KEY, "materials.reservoir.poisson_ratio", "pressure.reservoir.factor", "flow.biot_coefficient"]
    assert adjoint_mismatch(simulation, [simulation.parameters[key] for key in keys], count=6) < 1e-8
    assert taylor_rate(simulation, keys) > 1.9


@both_ranks
def test_times_whose_loads_are_blends_of_others_take_no_leap(field):
    """Between its five reports the pressure is linear in time."""
    model = field.simulation(mapped_sand(field.tenfold()), None).model
    simulation = fv.Simulation(model, np.linspace(0, TIMES[-1], 21), GROUND, CONDENSED)
    stepped = simulation.run().sensors
    slack = LEAST_LOAD * np.abs(stepped.values).max()
    experiment = simulation.experiment(stepped.select(stepped.times > 0))
    np.testing.assert_allclose(experiment.predict(), stepped.values[stepped.times > 0], atol=slack)
    assert len(experiment._runs) <= 4
    assert adjoint_mismatch(simulation, [simulation.parameters[KEY]], count=30) < 1e-8


@both_ranks
def test_leaps_tell_apart_compartments_that_share_their_cells(tmp_path_factory):
    """Two tanks lie one on the other, so that all cells of the mesh have the same history while the factors are 1."""
    folder = MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("tanks"))
    deck = block_deck(folder, (2, 2, 2), (800, 800, 30)) if MPI.COMM_WORLD.rank == 0 else None
    reservoir = fv.read_reservoir(MPI.COMM_WORLD.bcast(deck))
    is_upper = np.arange(8) < 4
    compartments = {"upper": is_upper, "lower": ~is_upper}
    mesh = fv.mesh_around(reservoir, cell_size=800, reservoir_layers=1, compartments=compartments)
    pressures = 1e6 * np.where(is_upper, np.c_[[20, 12, 11, 10, 10]], np.c_[[20, 20, 19, 15, 10]])
    load = fv.ReservoirPressure(TIMES, pressures, fv.Regions({"upper": 1.0, "lower": 1.0}))
    model = fv.Solid(mesh, fv.Elastic(**ELASTIC), pressure={"reservoir": load})
    simulation, whole = (fv.Simulation(model, TIMES, GROUND, solver) for solver in (CONDENSED, WHOLE))
    experiment = simulation.experiment(whole.run().sensors)
    experiment.predict()
    factor = simulation.parameters["pressure.reservoir.factor"]
    assert factor.tolist() == [1, 1]
    factor.data[0] = 0.5
    expected = whole.run().sensors.values
    np.testing.assert_allclose(experiment.predict(), expected, atol=0.005 * np.abs(expected).max())


def test_its_derivatives_by_the_moduli_are_the_whole_meshs_also_where_all_cells_are_at_the_edge(tmp_path):
    mesh = fv.mesh_around(fv.read_reservoir(block_deck(tmp_path, (2, 2, 1), (800, 800, 30))), cell_size=800)
    sand = fv.Elastic(lame=2e9, shear_modulus=3e9)
    laws = {"default": fv.Elastic(**ELASTIC), "reservoir": sand}
    model = fv.Solid(mesh, laws, pressure={"reservoir": fv.PressureChange(-1e7)})
    observations = fv.Simulation(model, TIMES[:2], GROUND, WHOLE).run().sensors
    changes = []
    for solver in (CONDENSED, WHOLE):
        experiment = fv.Simulation(model, TIMES[:2], None, solver).experiment(observations)
        experiment.predict()
        changes.append(experiment.tangent([sand.lame, sand.shear_modulus], np.eye(2)))
    assert max(map(relative_error, *changes)) < 0.01


def test_leaps_follow_the_gradient_of_a_measured_pressure(field):
    """It acts from the start, and so has another history than the series has."""
    series = fv.History(TIMES, [0, -1e6, -2e6, -6e6, -9e6])
    load = {"reservoir": fv.PressureChange(series, gradient=1e-3)}
    model = fv.Solid(field.mesh(), fv.Elastic(**ELASTIC), pressure=load)
    simulation, whole = (fv.Simulation(model, TIMES, GROUND, solver) for solver in (CONDENSED, WHOLE))
    experiment = simulation.experiment(whole.run().sensors)
    experiment.predict()
    simulation.parameters["pressure.reservoir.change_gradient"].data.fill_(2e3)
    expected = whole.run().sensors.values
    np.testing.assert_allclose(experiment.predict(), expected, atol=0.005 * np.abs(expected).max())


def test_the_cover_is_checked_at_the_peaks_of_a_cycle(field):
    """The store is full at each quarter of the run, and the rock yields in between."""
    times = YEAR * np.arange(9)
    load = {"reservoir": fv.PressureChange(-2e7, history=fv.History(times, np.arange(9) % 2))}
    margins = fv.Cells(np.random.default_rng(0).uniform(0, 3e7, 20))
    sand = fv.preset("preconsolidated", **ELASTIC, virgin_modulus=1e9, preconsolidation=margins)
    model = fv.Solid(field.mesh(), {"default": fv.Elastic(**ELASTIC), "reservoir": sand}, pressure=load)
    found, expected = (
        fv.Simulation(model, times, GROUND, solver).run().sensors.values for solver in (CONDENSED, WHOLE)
    )
    np.testing.assert_allclose(found, expected, atol=0.005 * np.abs(expected).max())


@long_on_two
def test_halving_the_cells_around_a_reservoir_brings_the_ground_nearer_to_geertsmas_sum(field):
    rock = fv.Elastic(young_modulus=12e9, poisson_ratio=0.3)
    coarse = field.simulation(rock, None)
    fine = coarse.model.rebuilt({field.mesh(): refined(field.mesh())})
    np.testing.assert_allclose(fine.mesh.bounds, field.mesh().bounds, atol=1e-6)
    expected = ground_motion(field.reservoir, field.pressures[-1] - field.pressures[0], GROUND, 12e9, 0.3, 0.9)
    runs = [coarse.run(), fv.Simulation(fine, TIMES, GROUND, CONDENSED).run()]
    errors = [relative_error(run.sensors.values[-24:], expected.ravel()) for run in runs]
    # The far sides stay where they are, and so does their share of the error.
    assert errors[1] < 0.7 * errors[0]


def test_a_run_goes_on_from_its_checkpoint(field, tmp_path):
    simulation = field.simulation(creeping_sand(), CONDENSED)

    def stop(snapshot):
        if snapshot.time == TIMES[2]:
            raise fv.SolverError("stopped")

    with pytest.raises(fv.SolverError, match="stopped"):
        simulation.run(tmp_path / "fields.exo", visit=stop, checkpoint=fv.Checkpoint(tmp_path / "state.nc"))
    found = simulation.run(tmp_path / "fields.exo", checkpoint=fv.Checkpoint(tmp_path / "state.nc", resume=True))
    expected = simulation.run()
    np.testing.assert_allclose(found.sensors.values, expected.sensors.values, atol=1e-10)
    again = simulation.run(tmp_path / "fields.exo", checkpoint=fv.Checkpoint(tmp_path / "state.nc", resume=True))
    np.testing.assert_allclose(again.final.stress, expected.final.stress, atol=1)


def test_it_is_chosen_where_it_pays_and_never_where_it_would_be_wrong(field, monkeypatch):
    def is_condensed(simulation):
        return isinstance(simulation._condensation.loop_for(simulation._probe), CondensedLoop)

    assert not is_condensed(field.simulation(mapped_sand(), None))
    monkeypatch.setattr(condensation, "MIN_SIZE", 0)
    simulation = field.simulation(mapped_sand(), None)
    sensors = simulation.run().sensors
    assert not is_condensed(simulation)
    fv.InverseProblem(simulation, sensors, [KEY])
    assert is_condensed(simulation)

    # The cover's stiffness is changed, and then becomes an unknown.
    cover = simulation.parameters["material.young_modulus"]
    cover.data *= 3
    stiff = fv.Elastic(young_modulus=36e9, poisson_ratio=0.3)
    expected = field.simulation(mapped_sand(), WHOLE, cover=stiff).run().sensors.values
    assert relative_error(simulation.run().sensors.values, expected) < 1e-3
    assert adjoint_mismatch(simulation, [cover]) < 1e-8
    assert not is_condensed(simulation)
    simulation = field.simulation(mapped_sand(), None)
    assert taylor_rate(simulation, ["material.young_modulus"]) > 1.9

    simulation = field.simulation(mapped_sand(), None, fv.Sensors([[700, 600, -900]], ["stress_xx"]))
    simulation._condensation.expect([KEY])
    assert not is_condensed(simulation)


@pytest.mark.parametrize(
    "table", ["", "[materials.reservoir]\nlaw = 'elastic'\nlame = 2e9\nshear_modulus = 3e9"], ids=["one law", "two"]
)
def test_a_check_without_unknowns_leaves_the_cover_condensed(tmp_path, monkeypatch, table):
    monkeypatch.setattr(checking, "MAX_REPEATS", 1)
    block_deck(tmp_path, (2, 2, 1), (800, 800, 30))
    text = """
        mesh = { around = "BLOCKS.DATA", cell_size = 800 }
        time = { end = "1 year", steps = 1 }
        pressure.reservoir.change = "-10 MPa"
        material = { law = "elastic", young_modulus = "10 GPa", poisson_ratio = 0.25 }
        sensors.points = [[800, 800, 0]]
        solver.condense = true
    """
    assert checking.check_case(fv.Case(write(tmp_path / "case.toml", text + table)))["taylor_rate"] > 1.9


def test_what_cannot_be_condensed_is_named(field):
    salt = fv.Maxwell(young_modulus=2e10, poisson_ratio=0.3, viscosity=1e18)
    with pytest.raises(fv.InputError, match="the law under material is not elastic"):
        field.simulation(mapped_sand(), CONDENSED, cover=salt)
    with pytest.raises(fv.InputError, match="not the only load"):
        field.simulation(mapped_sand(), CONDENSED, boundaries={"top": fv.NormalPressure(1e5)})
    with pytest.raises(fv.InputError, match="a sensor reads the stress in it"):
        field.simulation(mapped_sand(), CONDENSED, fv.Sensors([[700, 600, -900]], ["stress_xx"])).run()
    with pytest.raises(fv.InputError, match=r"material\.young_modulus is an unknown"):
        taylor_rate(field.simulation(mapped_sand(), CONDENSED), ["material.young_modulus"])


def test_a_cover_that_is_too_coarse_for_the_rock_says_by_how_much(field, monkeypatch):
    monkeypatch.setattr(condensation, "MAX_ENRICHMENTS", 0)
    values = np.where(np.arange(20) % 2, 1e-10, 1e-13)
    sand = mapped_sand()
    everywhere = field.mesh().vertices_on("top")
    simulation = field.simulation(sand, CONDENSED, everywhere)
    simulation.run()
    sand.uniaxial_compressibility.data[:] = torch.from_numpy(values)
    found = simulation.run()
    expected = field.simulation(mapped_sand(values), WHOLE, everywhere).run().sensors.values
    error = 100 * np.abs(found.sensors.values - expected).max() / np.abs(expected).max()
    (warning,) = [text for text in found.warnings if "condensed" in text]
    assert float(warning.split("errs by ")[1].split()[0]) == pytest.approx(error, rel=0.5)
