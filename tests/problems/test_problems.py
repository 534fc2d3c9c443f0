"""The scripts and examples that users copy, in short forms."""

import json
import sys

import numpy as np
import pytest

import firedrake_visco as fv
from problems import case1, case2, case3, case4, case5, case6, noisy_laws, storage_site
from tests.inverse.lab.test_lab import oscillation
from tests.support import EXAMPLES, relative_error, series


@pytest.mark.long
def test_case_1(common_path):
    assert case1.main(common_path, iterations=2).history[-1] < 1e-3
    assert json.loads((common_path / "result.json").read_text())["converged"] is False


@pytest.mark.usefixtures("without_pictures")
def test_case_2(tmp_path):
    assert relative_error(case2.main(tmp_path).values["material.stiffness"], case2.STIFFNESS) < 1e-8


@pytest.mark.long
def test_case_4_on_a_synthetic_record():
    fits = case4.compare(oscillation([(3e4, 2.0), (1e4, 0.3)])[::20], iterations=20)
    assert fits["two Maxwell branches"].test_error < 0.02 < fits["Kelvin-Voigt"].test_error
    assert fits["network, trained recurrently"].train_error < fits["Kelvin-Voigt"].train_error


@pytest.mark.long
def test_case_5s_matrices_fit_the_data_and_miss_the_rest(monkeypatch):
    monkeypatch.setattr(case5, "TRAINING_RATES", (1.0,))
    errors = case5.train("pointwise", iterations=10, rows=5)[1]["unseen rate"].errors
    assert errors["ux"] < 0.03 < 0.1 < errors["stress"]


@pytest.mark.long
def test_case_6s_matrix(tmp_path):
    assert relative_error(case6.main("matrix", tmp_path, steps=6).values["material.stiffness"], case6.STIFFNESS) < 1e-6


@pytest.mark.long
def test_the_noise_study_reaches_the_cramer_rao_bound(monkeypatch):
    monkeypatch.setitem(sys.modules, "case2", case2)
    monkeypatch.setitem(sys.modules, "case6", case6)
    from problems import noise_study

    (found,), (bound,) = next(noise_study.study("case2", [0.01], seeds=3))
    assert found < np.minimum(3 * bound, 1.2e-2)


@pytest.mark.long
def test_the_site_holds_the_truth_within_three_deviations(tmp_path):
    estimate = storage_site.main(1, tmp_path, years=1)
    rows = {
        "modulus": ("material.young_modulus", None),
        "viscosity": ("material.viscosity", "caprock"),
        "permeability": ("flow.permeability", "reservoir"),
    }
    for name, (key, region) in rows.items():
        value, deviation = (
            part[key][region] if region else part[key] for part in (estimate.values, estimate.standard_deviations)
        )
        assert abs(value - storage_site.TRUTH[name]) < 3 * deviation
    assert estimate.standard_deviations["material.young_modulus"] < 0.2 * storage_site.TRUTH["modulus"]
    assert (tmp_path / "forecast.csv").exists()


@pytest.mark.long
def test_injection_lifts_the_ground_above_the_well():
    result = fv.Case(EXAMPLES / "injection_forward.toml").simulations[0].run()
    uplift = series(result.sensors, "uz")
    assert np.linalg.norm(result.sensors.points[result.sensors.quantities == "uz"][uplift[6].argmax(), :2] - 1800) < 300
    assert 0 < uplift[-1].max() < uplift[6].max()
    assert result.wells["injector"]["volume"][-1] == pytest.approx(4000 * 365.25)


@pytest.mark.long
def test_the_plume_gathers_under_the_caprock():
    (simulation,) = fv.Case(EXAMPLES / "plume_forward.toml").simulations
    mesh, saturation = simulation.model.mesh, simulation.run().final["saturation"].dat.data_ro
    by_layer = np.bincount((mesh.cell_centers[mesh.cell_numbers, 2] // 50).astype(int), saturation)
    assert by_layer.argmax() == 2
    assert by_layer[3:].sum() < 0.02 * by_layer.sum()


@pytest.mark.long
def test_a_network_around_a_cavern_stops_before_it_grows_rough():
    """With these data, a training that goes on while the loss falls misses the stress by 15 %."""
    _, errors = next(noisy_laws.compare_on(noisy_laws.cavern, seed=2))
    assert errors["stress"] < 0.03
    assert errors["band holds"] > 0.8


@pytest.mark.long
def test_a_network_learns_case_3_from_noisy_data_of_a_mesh_four_times_as_fine(monkeypatch):
    monkeypatch.setitem(sys.modules, "noisy_laws", noisy_laws)
    _, errors = next(case3.compare_on_noisy_data(seed=0, fineness=4, rows=8))
    assert errors["stress"] < 0.08
    assert errors["fluidity"] < 0.08
