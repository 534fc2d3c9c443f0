"""The recipe for the Central Valley, and the gas field."""

import numpy as np
import pandas as pd
import pytest

import firedrake_visco as fv
from benchmarks import valley as judgement
from problems import valley
from tests.support import EXAMPLES, long_on_two, series

FOOT = 0.3048


def test_untidy_files_are_read_for_what_they_say(tmp_path):
    log = ["upper aquifer,0,50,50,clay", "Corcoran,50,60,10,Blue Clay", "Lower,60,90,30,clay", "Lower,90,99,9,sand"]
    (tmp_path / "a_lithology.csv").write_text(
        "\n".join(["Aquifer,Top,Bot,Thick_ft,Description", *log, "Lower,105,110,5,silt"])
    )
    heads = [
        "1/2/1950,,100,Lower,,",
        "1/2/1950,,102,lower ,,",
        ",,,Lower,,",
        "1940-03-01,,120,Lower,,",
        "1/1/1960,,5,Upper,,",
    ]
    (tmp_path / "a_obs_data.csv").write_text("\n".join(["\ufeffDate,BLS,Alt,Aquifer,,", *heads]))
    (tmp_path / "a_sub_data.csv").write_text(
        "Date,Subsidence_ft,Source\n1/2/1950,1,GPS\n1/4/1950,2,GPS\n2/1/1950,,GPS\n"
    )
    beds, sand = valley.read_beds(tmp_path)
    assert [*beds, sand] == pytest.approx(FOOT * np.array([40, 5, 9]))
    assert valley.read_heads(tmp_path).tolist() == pytest.approx([120 * FOOT, 101 * FOOT])
    ((year, height),) = valley.read_motion(tmp_path).items()
    assert (year, height) == pytest.approx((1950.004, -1.5 * FOOT), abs=2e-3)
    with pytest.raises(fv.InputError, match="fewer than two quarters with a reading before 2019"):
        valley.main(tmp_path)
    with pytest.raises(fv.InputError, match="a year such as 2019"):
        valley.main(tmp_path, tmp_path, "2019-01-01")
    (tmp_path / "a_sub_data.csv").write_text("Date,Subsidence_ft,Source\n1/1/50,1,GPS\n")
    with pytest.raises(fv.InputError, match="years of two digits"):
        valley.read_motion(tmp_path)


@pytest.mark.long
def test_the_forecasts_from_2017_beat_the_trend(shared_data):
    readings = pd.concat(judgement.forecast(site, 2017) for site in sorted((shared_data / "valley").iterdir()))
    found = judgement.summary(readings)
    # The line's error is that of an independent script.
    assert (found["forecasts"], found["median_line_mm"]) == pytest.approx((12, 113.24), abs=0.01)
    assert found["ratio"] < 0.85
    assert 0.9 < found["in_band"] < 0.99
    assert found["worst_history"] < 10


@long_on_two
def test_the_gas_field_sinks_with_the_logarithm_of_the_time_since_shut_in():
    centre = series(fv.Case(EXAMPLES / "gas_field.toml").forecast.run().sensors, "uy")[30:, 0]
    # Under a held load, one over the rate of isotach creep grows linearly in time.
    slowness = -1 / np.diff(centre)
    assert (slowness > 0).all()
    assert slowness[15] - slowness[5] == pytest.approx(slowness[25] - slowness[15], rel=0.1)
