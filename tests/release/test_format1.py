"""Files that a release stored still open, and mean what they meant."""

import shutil
from pathlib import Path

import pytest

import firedrake_visco as fv
from tests.support import WORLD, both_ranks, relative_error

STORED = Path(__file__).with_name("format1")


def resumed(case, name, folder):
    """The command's checkpoint, on a copy."""
    if WORLD.rank == 0:
        shutil.copy(STORED / name, folder)
    WORLD.barrier()
    return fv.Checkpoint(folder / name, resume=True, identity=case._source.identity())


@both_ranks
def test_a_case_with_a_neural_law_gives_the_stored_result():
    sensors = fv.Case(STORED / "forward.toml").simulations[0].run().sensors
    assert relative_error(sensors.values, fv.read_observations(STORED / "sensors.csv").values) < 1e-10


@both_ranks
def test_a_run_goes_on_from_its_stored_middle(common_path):
    case, seen = fv.Case(STORED / "forward.toml"), []
    result = case.simulations[0].run(
        visit=lambda snapshot: seen.append(snapshot.time), checkpoint=resumed(case, "run.safetensors", common_path)
    )
    assert seen == [0.75, 1]
    assert relative_error(result.sensors.values, fv.read_observations(STORED / "sensors.csv").values) < 1e-10
    assert result.wells["injector"]["volume"] == pytest.approx([0.025, 0.05, 0.075, 0.1])


@both_ranks
def test_an_inversion_goes_on_from_its_stored_first_iteration(common_path):
    case = fv.Case(STORED / "inverse.toml")
    assert case.solve(max_iterations=0, checkpoint=resumed(case, "inversion.safetensors", common_path)).iterations == 1
    estimate = fv.Case(STORED / "inverse.toml").solve(checkpoint=resumed(case, "inversion.safetensors", common_path))
    assert estimate.values["flow.permeability"] == pytest.approx(1)
