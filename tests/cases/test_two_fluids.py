"""Two fluids in case files: faults that reservoir simulators have had, and the answers of OPM Flow."""

import shutil

import numpy as np
import pandas as pd
import pytest

import firedrake_visco as fv
from benchmarks.flow import dipping_aquifer, leak_percent
from tests.support import WORLD, long_case, relative_error, series, write

DAY = 86400.0


@pytest.fixture
def run(shared, common_path):
    """Runs a case of the shared folder, with more `lines` over it and `edits` within it."""
    if WORLD.rank == 0:
        for folder in ("faults/two_fluids", "cases"):
            shutil.copytree(shared / folder, common_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
            common_path.chmod(0o700)
    WORLD.barrier()

    def run(name, lines="", edits=(), **options):
        text = (common_path / f"{name}.toml").read_text()
        for old, new in dict(edits).items():
            text = text.replace(old, new)
        write(common_path / "edited.toml", text)
        (run.simulation,) = fv.Case(write(common_path / "case.toml", f'base = "edited.toml"\n{lines}')).simulations
        return run.simulation.run(**options)

    return run


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_an_injector_with_its_datum_on_top_starts(run):
    split, direct = run("datum_on_top_3d"), run("datum_on_top_3d", 'solver.method = "direct"')
    assert split.wells["injector"]["injected_volume"][-1] == pytest.approx(0.006 * 4 * DAY, rel=1e-9)
    assert relative_error(split.sensors.values, direct.sensors.values) < 1e-7
    assert not split.warnings


@pytest.mark.parametrize("seed", [0, *map(long_case, range(1, 30))])
def test_a_wells_log_has_its_volume(run, seed):
    random = np.random.default_rng(seed)
    rate, step = (random.uniform(0.01, 0.06), 3600 * int(random.integers(1, 7))) if seed else (0.02, 21600)
    lines = f"time.end = {3 * step}\nwells.injector.rate = {{ times = [{2 * step}], values = [{rate}] }}"
    result = run("well_log_misses_volume", lines)
    inventory = result.storage["inventory"]
    assert result.wells["injector"]["injected_volume"] == pytest.approx([0, 0, rate * step], rel=1e-9)
    assert inventory["free"][-1] + inventory["trapped"][-1] == pytest.approx(661 * rate * step, rel=1e-9)


def test_nothing_happens_before_a_well_opens(run):
    pressure = series(run("wait_before_injection").sensors, "pressure")[:, 0]
    assert not pressure[:3].any() and pressure[3] > 1e6


def test_rising_gas_carries_its_pressure_up(run):
    pressure = series(run("rising_in_closed_aquifer").sensors, "pressure")[:, 0]
    assert pressure[-1] - pressure[0] == pytest.approx(1.92e6, rel=0.005)


@pytest.mark.long
@pytest.mark.parallel([1, 2])
def test_a_gas_cap_stays_at_rest(run):
    """Its seal has no entry pressure, so Darcy's law lets 5 micrometres of gas through."""
    sensors = run("gas_cap_at_rest").sensors
    pressure = series(sensors, "pressure")[:, 1]
    assert np.abs(series(sensors, "uy")).max() < 1e-5
    assert np.ptp(pressure) < 100
    # Brine down to the contact, and then gas up to the sensor.
    brine = -np.log1p(-4e-10 * 1030 * 9.81 * 150) / 4e-10
    assert pressure[0] == pytest.approx(15e6 + brine - 158 * 9.81 * 97.5, abs=3e3)


def test_a_dense_gas_enters_as_the_closed_form_says(run):
    assert run("dense_co2_at_the_well").wells["well"]["injected_rate"][-1] == pytest.approx(0.012912, rel=0.004)


def test_a_pressure_below_zero_is_named_with_its_place_and_time(run):
    (warning,) = run("overdrawn_producer").warnings
    assert "(day 10) the absolute pressure is" in warning and "at (10, 47.5), below zero" in warning
    log = run("overdrawn_producer", 'wells.well.pressure_limit = "2 MPa"').wells["well"]
    assert log["bottom_hole_pressure"] == pytest.approx(2e6) and (log["resident_rate"] > -0.03).all()


def test_a_doubtful_direction_is_asked_for(run):
    for name in ("injector_in_depleted_rock", "producer_above_reservoir"):
        with pytest.raises(fv.InputError, match="Give injects"):
            run(name)
    assert run("injector_in_depleted_rock", "wells.well.injects = true").wells["well"]["injected_volume"][-1] > 1e4
    rates = run("producer_above_reservoir", "wells.well.injects = false").wells["well"]["resident_rate"]
    assert (rates[:10] < -1e-3).all() and np.abs(rates[10:]).max() < 1e-12


def test_a_seal_holds_below_its_entry_pressure_and_no_further(run):
    """The column's buoyancy is 149 kPa."""
    holding = run("capillary_seal_by_region")
    assert not series(holding.sensors, "saturation").any()
    assert holding.storage["inventory"]["left"][-1] == 0
    leaking = run("capillary_seal_by_region", edits={"194e3": "100e3"})
    assert series(leaking.sensors, "saturation")[-1] > 0.01


@pytest.mark.parallel([1, 2])
def test_a_rate_gives_way_to_its_limit(run):
    log = run("rate_with_limit", edits={"bottom_hole_pressure": "pressure_limit"}).wells["well"]
    assert log["bottom_hole_pressure"].max() == pytest.approx(18e6, rel=1e-12)
    assert log["injected_volume"][-1] == pytest.approx(112_665, rel=0.01)


def test_a_gas_water_table_is_read(run):
    well = "wells.well = { at = [10, 5], rate = 1e-3 }\n"
    written = (
        "fluid.injected.relative_permeability = { saturation = [0, 0.4, 0.8], values = [0, 0.2, 1] }\n"
        "fluid.resident.relative_permeability = { saturation = [0.2, 0.6, 1], values = [0, 0.1, 1] }"
    )
    no_laws = {
        f", relative_permeability = {{ exponent = {law} }}": "" for law in ("2, residual = 0.05", "4, residual = 0.2")
    }
    expected = run("slab", well + written, no_laws).sensors.values
    assert run("gas_water_table", well).sensors.values == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("unit", "size"), [("MMscf/d", 1e6 * 0.3048**3 / DAY), ("sm3/day", 1 / DAY)])
def test_a_standard_volume_of_gas_is_converted_or_refused(run, unit, size):
    well = f'fluid.injected.standard_density = 1.87\nwells.well = {{ at = [10, 5], rate = "0.1 {unit}" }}'
    with pytest.raises(fv.InputError, match=f'"{unit}" is at standard conditions.*standard_rate'):
        run("slab", well)
    log = run("slab", well.replace(" rate", " standard_rate")).wells["well"]
    assert log["injected_mass"][-1] == pytest.approx(0.1 * size * 1.87 * 200 * DAY)


def test_the_pressure_after_a_shut_in_keeps_within_flows_range(run):
    changes = []
    run("shut_in", visit=lambda snapshot: changes.append(snapshot["pressure"].dat.data_ro.copy()))
    changes = np.array(changes) - changes[0]
    assert [changes.min(), changes.max()] == pytest.approx([-39e3, 1106e3], abs=11e3)


@pytest.mark.parametrize(("trapped", "tip", "share"), [(None, 13_000, 0.135), long_case(0.3, 12_600, 0.576, ranks=2)])
def test_a_slug_rises_along_a_dipping_aquifer_as_in_flow(trapped, tip, share):
    simulation = dipping_aquifer(trapped)
    mesh = simulation.model.mesh
    saturation = simulation.run().final["saturation"].dat.data_ro
    places = mesh.cell_centers[mesh.cell_numbers, 0]
    volumes = saturation * simulation.model.flow.faces.volumes
    near, whole = WORLD.allreduce(np.array([volumes[places < 3000].sum(), volumes.sum()]))
    assert np.max(WORLD.allgather(places[saturation > 0.01].max(initial=0))) + 100 == pytest.approx(tip, rel=0.02)
    assert near / whole == pytest.approx(share, abs=0.01)


@pytest.mark.long
def test_the_leaky_well_follows_flows_curve(run, shared):
    expected = pd.read_csv(shared / "reference/flow/leaky_well_flow.csv").leak_percent
    assert relative_error(leak_percent(run("leaky_well").sensors), expected) < 0.002


@pytest.mark.long
@pytest.mark.parametrize("is_cold", [False, True])
def test_a_storage_site_agrees_with_flow(run, shared, is_cold):
    expected = pd.read_csv(shared / f"reference/flow/site_{'cold_' * is_cold}flow.csv").set_index("day")
    heat = 'heat = { conductivity = 2.5, capacity = 2.125e6, initial = "55 degC" }\nwells.injector.temperature = 293.15'
    snapshots = {}
    options = {"lines": heat, "edits": {'temperature = "55 degC"': ""}} if is_cold else {}
    result = run(
        "co2_site", **options, visit=lambda snapshot: snapshots.setdefault(round(snapshot.time / DAY), snapshot)
    )
    rows = {day: row for row, day in enumerate(snapshots)}
    rise = result.wells["injector"]["bottom_hole_pressure"][rows[3650] - 1] - 15e6
    assert rise == pytest.approx(1e6 * expected.well_rise_MPa[3650], rel=0.01)
    for day in (3650, 18250):
        assert result.storage["inventory"]["dissolved"][rows[day]] == pytest.approx(
            1e6 * expected.dissolved_kt[day], rel=0.1
        )
        assert result.storage["plume"]["x_max"][rows[day]] == pytest.approx(expected.plume_radius_m[day], abs=41)
    if is_cold:
        mesh = run.simulation.model.mesh
        temperature = snapshots[3650]["temperature"].dat.data_ro[np.argsort(mesh.cell_numbers)].reshape(10, -1)
        radius = mesh.edges[0][1:][temperature.mean(axis=0) < 273.15 + 37.5].max()
        assert radius == pytest.approx(expected.half_cooled_radius_m[3650], rel=0.01)
