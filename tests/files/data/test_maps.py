"""A reservoir, its pressures and its properties from tables of cells and from rasters."""

import numpy as np
import pytest
import rasterio

import firedrake_visco as fv
from tests.support import write

FIELD = """x,y,thickness [ft],depth,2020-01-01,2020-01-11
1100,5050,100,2000,300,250
1300,5050,200,2100,300,200
1100,5150,0,2000,,
1300,5150,50,2200,310,300
"""
BAR = {"units": {"pressure": "bar"}}
# Three rows by two columns of nodes, column by column from the north-west.
ZMAP = """! A surface
@top HEADER, GRID, 3
10, -99999.0, , 1, 1
3, 2, 1100.0, 1300.0, 4950.0, 5150.0
0.0, 0.0, 0.0
@
+ Grid data starts after this line
    2010.0    2020.0  -99999.0
    2110.0    2120.0    2130.0
"""


def raster(path, values, west=1000, crs="EPSG:28992", names=(), **profile):
    """Pixels of 200 by 100 m, from the north-west corner at y = 5200."""
    bands = np.array(values, dtype=float).reshape(-1, *np.shape(values)[-2:])
    placing = rasterio.Affine(200, 0, west, 0, -100, 5200)
    count, height, width = bands.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, placing, "float64", **profile) as file:
        file.write(bands)
        for number, name in enumerate(names, 1):
            file.set_band_description(number, name)
    return path


@pytest.fixture
def field(tmp_path):
    return write(tmp_path / "field.csv", FIELD)


def test_a_table_gives_boxes_and_their_pressures(field):
    reservoir = fv.read_reservoir(field)
    np.testing.assert_allclose(reservoir.volumes, 200 * 100 * 0.3048 * np.array([100, 200, 50]))
    np.testing.assert_allclose(reservoir.corners[0, [0, 7]], [[1000, 5000, -2000], [1200, 5100, -2030.48]])
    times, pressures, dates = reservoir.read_pressures(field, **BAR)
    assert times.tolist() == [0, 864000] and dates[0].isoformat() == "2020-01-01T00:00:00"
    np.testing.assert_allclose(pressures, 1e5 * np.array([[300, 300, 310], [250, 200, 300]]))


def test_dates_may_carry_the_unit_and_come_in_any_order(field, tmp_path):
    text = FIELD.replace("2020-01-01,2020-01-11", "2020-01-11 [MPa],2020-01-01 [MPa]")
    reports = fv.read_reservoir(field).read_pressures(write(tmp_path / "other.csv", text))
    np.testing.assert_allclose(reports.pressures[:, 0], [250e6, 300e6])


@pytest.mark.parametrize("degrees", [0, 20, 45, 70])
def test_a_turned_grid_with_holes_and_rounded_coordinates_keeps_its_area(degrees, tmp_path):
    angle = np.radians(degrees)
    steps = np.indices((40, 30)).reshape(2, -1).T
    steps = np.random.default_rng(0).permutation(steps[(steps[:, 0] < 10) | (steps[:, 0] > 14)])[:900]
    centers = 5e5 + (steps * [333.3, 250]) @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
    np.savetxt(tmp_path / "map.csv", centers, "%.0f", ",", header="x,y", comments="")
    reservoir = fv.read_reservoir(tmp_path / "map.csv", depth=2000, thickness=10)
    np.testing.assert_allclose(reservoir.volumes, 333.3 * 250 * 10, rtol=1e-4)


def test_rasters_give_the_thickness_the_depth_and_the_pressures(tmp_path):
    thickness = raster(tmp_path / "thickness.tif", [[10, -1], [30, 40]], nodata=-1)
    reservoir = fv.read_reservoir(thickness, depth=write(tmp_path / "top.dat", ZMAP))
    np.testing.assert_allclose(reservoir.volumes, [2e5, 6e5, 8e5])
    tops = [[1100, 5150, -2010], [1100, 5050, -2020], [1300, 5050, -2120]]
    np.testing.assert_allclose(reservoir.corners[:, :4].mean(axis=1), tops)
    bands = [[[300, 301], [302, 303]], [[200, 201], [202, 203]]]
    dates = ["2020-01-01", "2020-01-02"]
    files = [raster(tmp_path / f"p_{date}.tif", band) for date, band in zip(dates, bands, strict=True)]
    for path in (files[::-1], raster(tmp_path / "all.tif", bands, names=dates)):
        times, pressures, _ = reservoir.read_pressures(path, **BAR)
        assert times.tolist() == [0, 86400]
        np.testing.assert_allclose(pressures / 1e5, [[300, 302, 303], [200, 202, 203]])


def test_a_raster_that_is_only_an_outline_ends_at_its_zeros(tmp_path):
    reservoir = fv.read_reservoir(raster(tmp_path / "mask.tif", [[1, 0], [1, 1]]), depth=2000, thickness=10)
    np.testing.assert_allclose(reservoir.volumes, [2e5] * 3)


def test_bands_in_different_units_are_refused(field, tmp_path):
    path = raster(tmp_path / "all.tif", np.full((2, 2, 2), 30), names=["2020-01-01", "2020-01-02"])
    with rasterio.open(path, "r+") as file:
        file.units = ("MPa", "bar")
    with pytest.raises(fv.InputError, match="bands differ in their units"):
        fv.read_reservoir(field).read_pressures(path)


def test_a_property_is_that_of_the_pixel_or_of_the_nearest(tmp_path):
    path = raster(tmp_path / "rock.tif", [[1, 2], [3, 4]])
    values = fv.read_map(path, [[1199, 5101], [1201, 5099], [9000, 5150]], "1/Pa", units={"value": "1/bar"})
    np.testing.assert_allclose(values, [1e-5, 4e-5, 2e-5])


def test_the_top_of_reek_is_read_from_its_zmap_file(shared_data):
    path = shared_data / "horizons" / "topreek_nonrota.zmap"
    assert len(fv.read_reservoir(path, thickness=40).volumes) == 28507
    # The nearest node is 11 m from the place of the published value.
    assert fv.read_map(path, [[461900, 5932900]], "m") == pytest.approx(1657.46, abs=1)


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("", "", {}, "no unit, and 310 could be bar or pascals"),
        (",300,250", ",3e7,2e7", BAR, "too much"),
        (",5", ",95", BAR, "do not overlap.*y from 95050 to 95150.*y from 5050 to 5150"),
        (",300,250", ",300,", BAR, "line 2.*gap among"),
        (",300,250", ",300,-9999", BAR, "marker"),
        ("01-11", "01-01", BAR, "each once"),
        ("1300,5150", "1300,5050", BAR, "lines 3 and 5 have the same x and y"),
        ("1300,5150", "1330,5150", BAR, "not the centres of equal rectangles"),
    ],
)
def test_faulty_pressures_are_refused_by_their_cause(old, new, options, message, field, tmp_path):
    path = write(tmp_path / "pressures.csv", FIELD.replace(old, new))
    with pytest.raises(fv.InputError, match=message):
        fv.read_reservoir(field).read_pressures(path, **options)


def test_faulty_maps_are_refused_by_their_cause(tmp_path):
    square = [[10, 20], [30, 40]]
    good = raster(tmp_path / "good.tif", square)
    far = raster(tmp_path / "far.tif", 100 * np.array(square), west=9000)
    uneven = "x,y\n" + "".join(f"{x},0\n" for x in (0, 100, 200, 400, 600, 800))
    faults = [
        (good, None, "has no depth"),
        (good, far, "far.tif and .*good.tif do not overlap"),
        (raster(tmp_path / "degrees.tif", square, crs="EPSG:4326"), 2000, "in degrees"),
        (raster(tmp_path / "marked.tif", [[10, 20], [30, -9999]]), 2000, "marker of a gap"),
        (write(tmp_path / "km.csv", "x,y,thickness\n1,1,10\n2,1,10\n"), 2000, "kilometres or degrees"),
        (write(tmp_path / "uneven.csv", uneven), 2000, "equal rectangles"),
        (write(tmp_path / "short.zmap", ZMAP[:-32]), 2000, "cut short"),
    ]
    for path, depth, message in faults:
        with pytest.raises(fv.InputError, match=message):
            fv.read_reservoir(path, depth=depth)
    with pytest.raises(fv.InputError, match="do not overlap"):
        fv.read_map(far, [[1100, 5100]], "Pa")


def test_pressures_that_cover_only_a_part_of_the_reservoir_are_refused(field, tmp_path):
    reservoir = fv.read_reservoir(raster(tmp_path / "long.tif", np.ones((1, 6))), depth=2000)
    with pytest.raises(fv.InputError, match="overlaps only a part of the reservoir"):
        reservoir.read_pressures(field, **BAR)
