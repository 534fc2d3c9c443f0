"""Points on faults, from tables and from corner-point grids."""

import numpy as np
import pytest

import firedrake_visco as fv
from firedrake_visco.files.data.reservoirs.faults import given_fault_points, read_fault_points, throws_in
from tests.reservoirs import block_deck, corner_point_deck
from tests.support import write

HEADER = "fault,x,y,depth,thickness,throw,dip,dip_direction\n"
POINT = {"x": 0, "y": 0, "depth": 1000, "thickness": 20, "throw": 5, "dip": 70, "dip_direction": 90}


def test_a_table_is_read_in_its_units_and_without_its_gaps(tmp_path):
    text = "Name;Easting [km];Northing [km];Depth [ft];Thickness;Throw;Dip [rad];Dip direction [°]\n"
    text += "North;1;2;1000;20;5;1.5708;270\nSouth;3;4;1000;20;;1;90\n;5;6;2000;30;0;1;0\n"
    points = read_fault_points(write(tmp_path / "faults.csv", text))
    assert points.fault.tolist() == ["North", "unnamed"]
    np.testing.assert_allclose(points.positions, [[1000, 2000, -304.8 - 12.5], [5000, 6000, -609.6 - 15]])
    np.testing.assert_allclose(points.dip, [90, 57.296], atol=1e-3)
    np.testing.assert_allclose(points.directions, [[-1, 0], [0, 1]], atol=1e-12)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("A,0,0,1000,0,5,70,90", 'line 2, column "thickness": "0" is no thickness'),
        ("A,0,0,1000,20,-5,70,90", '"-5" is negative'),
        ("A,0,0,1000,20,5,250,90", '"250" is no dip'),
        ("A,0,0,1000,20,5,70,400", '"400" is no direction'),
        ("A,0,0,1000,20,5,1.2,1.5", "as if the angles were in radians"),
        ("A,0,0,1000,20,,70,90", "every row has a gap"),
    ],
)
def test_a_wrong_number_in_a_table_is_named(row, cause, tmp_path):
    with pytest.raises(fv.InputError, match=cause):
        read_fault_points(write(tmp_path / "faults.csv", HEADER + row))


def test_a_table_without_a_column_is_refused(tmp_path):
    with pytest.raises(fv.InputError, match='there is no column "dip_direction"'):
        read_fault_points(write(tmp_path / "faults.csv", "x,y,depth,thickness,throw,dip,strike\n0,0,1000,20,5,70,90"))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"strike": 0}, "give the columns x, y"),
        ({"x": [0, 1], "y": [0, 1, 2]}, "one for each point"),
        ({"x": np.nan}, "finite"),
        ({"throw": [5, -5]}, "throw: -5 is negative"),
    ],
)
def test_wrong_columns_in_a_script_are_named(columns, cause):
    with pytest.raises(fv.InputError, match=cause):
        given_fault_points(POINT | columns)


@pytest.mark.parametrize("seed", range(6))
def test_a_grid_shows_the_fault_that_it_was_built_with(seed, tmp_path):
    """On leaning pillars in a turned grid, whose layers slope along the fault, with either axis across it."""
    random = np.random.default_rng(seed)
    throw, dip, turn = random.uniform([5, 50, 0], [80, 90, 360])
    falls_ahead, is_along_i = seed % 2, seed % 3 == 0
    tops = np.where(np.arange(4) >= 2, throw * falls_ahead, throw * (1 - falls_ahead)) + np.full((3, 1), 1000.0)
    lean = (1 if falls_ahead else -1) / np.tan(np.radians(dip))
    layout = {"tops": tops.T, "lean": (0, lean)} if is_along_i else {"tops": tops, "lean": (lean, 0)}
    points = throws_in(fv.read_reservoir(corner_point_deck(tmp_path, **layout, layers=3, turn=turn)))
    assert points.fault.tolist() == ["fault_1"] * 3
    np.testing.assert_allclose(
        [points.depth, points.thickness, points.throw, points.dip], np.c_[[1000, 60, throw, dip]] * [1, 1, 1]
    )
    angle = np.radians(turn + 90 * is_along_i + 180 * (1 - falls_ahead))
    np.testing.assert_allclose(points.directions, np.tile([np.cos(angle), np.sin(angle)], (3, 1)), atol=1e-6)


def test_faces_that_touch_are_one_fault_and_missing_layers_are_none(tmp_path):
    tops = np.full((3, 6), 1000.0)
    tops[0, 0] += 30
    tops[:, 5] += 10
    is_active = np.ones((2, 3, 6), dtype=int)
    is_active[0, 1, 3] = 0
    is_active[:, 2, 5] = 0
    extra = f"ACTNUM\n{' '.join(map(str, is_active.ravel()))} /\n"
    points = throws_in(fv.read_reservoir(corner_point_deck(tmp_path, tops, layers=2, extra=extra)))
    assert points.fault.tolist() == ["fault_1"] * 2 + ["fault_2"] * 2
    assert points.throw.tolist() == [30, 30, 10, 10]
    assert points.dip_direction.tolist() == [270, 180, 90, 90]


def test_the_steps_between_blocks_are_no_faults(tmp_path):
    assert not len(throws_in(fv.read_reservoir(block_deck(tmp_path, (2, 1, 1), top=[[1000, 1030]]))).x)
