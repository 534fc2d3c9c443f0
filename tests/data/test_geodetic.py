import contextlib
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firedrake_visco.data.geodetic import read_egms, read_tenv3
from firedrake_visco.errors import InputError

DAY = 86400
# EPSG:3035 has its centre, where its axes point east and north, at 52 N, 10 E.
CENTRE = (4_321_000, 3_210_000)
EGMS = """\
pid,latitude,longitude,height,rmse,los_east,los_north,los_up,20200101,20200107,20200113
a,52,10,30,3,0.6,0,0.8,1,3,7
b,52.0001,10,31,4,0.6,0,0.8,0,1,
c,52.01,10,32,4,0.6,0,0.8,-1,0,1
"""
TENV3_HEADER = (
    "site YYMMMDD yyyy.yyyy __MJD week d reflon _e0(m) __east(m) ____n0(m) _north(m) u0(m) ____up(m) _ant(m) "
    "sig_e(m) sig_n(m) sig_u(m) __corr_en __corr_eu __corr_nu _latitude(deg) _longitude(deg) __height(m)\n"
)


def tenv3(longitude, latitude):
    """Between its two days the station moves 10 mm east, 20 mm north and 5 mm down."""
    errors = f"0.0 0.003 0.004 0.01 0.0 0.0 0.0 {latitude} {longitude} 100.5"
    return (
        f"TEST 20JAN01 2020.0014 58849 2086 3 15.0 -10 -0.995 5000000 0.50 100 0.500 {errors}\n"
        f"TEST 20JAN03 2020.0068 58851 2086 5 15.0 -11  0.015 5000000 0.52 100 0.495 {errors}\n"
    )


@pytest.fixture
def save(tmp_path):
    def write(content, name="series.txt"):
        (tmp_path / name).write_text(content)
        return tmp_path / name

    return write


def test_line_of_sight_series_are_in_metres_since_the_first_date(save):
    observations = read_egms(save(EGMS), origin=CENTRE)
    assert observations.times.tolist() == [6 * DAY] * 3 + [12 * DAY] * 2
    assert observations.values == pytest.approx([0.002, 0.001, 0.001, 0.006, 0.002])
    assert observations.points[0] == pytest.approx([0, 0, 30], abs=1e-3)
    assert observations.directions[0] == pytest.approx([0.6, 0, 0.8], abs=1e-6)
    assert observations.sigma[0] == pytest.approx(0.003 * 2**0.5)


def test_reference_date_reference_point_and_thinning(save):
    options = {"origin": (CENTRE[0] - 50, CENTRE[1] - 50), "surface": 0, "reference_point": (0, 1200)}
    assert len(read_egms(save(EGMS), spacing=100, **options)) == 2
    observations = read_egms(save(EGMS), start="2020-01-05", **options)
    assert (observations.times.tolist(), observations.reference_times.tolist()) == ([8 * DAY], [2 * DAY])
    assert observations.values == pytest.approx([0.004 - 0.001])
    assert observations.sigma == pytest.approx([0.005 * 2**0.5])
    assert observations.reference_points[0] == pytest.approx([50, 50 + 1112.7, 0], abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": "EPSG:4326"}, "not a map projection"),
        ({"crs": "nowhere"}, "no known map projection"),
        ({"bounds": [[0, 1], [0, 1]]}, "x from 4321000"),
        ({"start": "2021-01-01"}, "fewer than two"),
        ({"spacing": 0}, "positive"),
    ],
)
def test_wrong_options_are_named(save, options, message):
    with pytest.raises(InputError, match=message):
        read_egms(save(EGMS), **options)


def test_a_real_product_agrees_with_its_own_summary_columns(shared_data):
    (path,) = (shared_data / "insar").glob("EGMS_L2b_*.zip")
    with zipfile.ZipFile(path) as archive, archive.open(path.stem + ".csv") as file:
        summary = pd.read_csv(file, usecols=range(25))
    observations = read_egms(path)
    count = len(summary)
    np.testing.assert_allclose(observations.points[:count, :2], summary[["easting", "northing"]], rtol=0, atol=0.2)
    np.testing.assert_allclose(
        observations.directions[:count, 2], np.cos(np.radians(summary.incidence_angle)), atol=2e-3
    )
    # Flying south and looking right, the satellite is to the east of what it sees.
    assert (observations.directions[:, 0] > 0.5).all()
    years = observations.times[::count] / (365.25 * DAY)
    velocity = np.polyfit(years, observations.values.reshape(-1, count), 1)[0]
    assert np.abs(1000 * velocity - summary.mean_velocity).mean() < 0.1


@pytest.mark.parametrize("header", [TENV3_HEADER, ""])
def test_a_station_on_the_central_meridian(save, header):
    observations = read_tenv3(
        save(header + tenv3(15 - 360, 0)), crs="EPSG:32633", origin=(5e5, 0, 100), start="2020-01-01"
    )
    assert observations.quantities.tolist() == ["ux", "uy", "uz"]
    assert observations.stations.tolist() == ["TEST"] * 3
    assert observations.values == pytest.approx([0.01, 0.02, -0.005])
    assert observations.sigma == pytest.approx(2**0.5 * np.array([0.003, 0.004, 0.01]))
    assert observations.points[0] == pytest.approx([0, 0, 0.5], abs=1e-6)
    assert (observations.reference_times[0], observations.times[0]) == (0.5 * DAY, 2.5 * DAY)


def test_motion_is_turned_by_the_convergence_of_the_meridians(save):
    paths = [save(tenv3(15, 60), "central.tenv3"), save(tenv3(18, 60), "eastern.tenv3")]
    observations = read_tenv3(paths, crs=32633, use=["ux", "uy"])
    angle = np.arctan(np.tan(np.radians(3)) * np.sin(np.radians(60)))
    turned = (0.01 + 0.02j) * np.exp(1j * angle)
    assert observations.values == pytest.approx([0.01, 0.02, turned.real, turned.imag], abs=1e-7)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 250), st.integers(0, 8), st.text("09,-.e \nx", max_size=3))
def test_damage_gives_finite_numbers_or_a_message(tmp_path_factory, start, length, debris):
    path = tmp_path_factory.getbasetemp() / "damaged.txt"
    for read, content in ((read_egms, EGMS), (read_tenv3, tenv3(15, 60))):
        path.write_text(content[:start] + debris + content[start + length :])
        with contextlib.suppress(InputError):
            assert np.isfinite(read(path, crs=32633).values).all()
