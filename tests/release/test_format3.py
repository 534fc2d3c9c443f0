"""Files that the third release stored still open, and today's results hold all that those do."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import firedrake_visco as fv
from tests.cli.test_commands import visco
from tests.release.test_format2 import TOLERANCE, assert_holds
from tests.support import relative_error

STORED = Path(__file__).with_name("format3")
pytestmark = pytest.mark.usefixtures("without_pictures")


def assert_tables_hold(found, stored):
    assert list(stored.glob("*.csv"))
    for path in stored.glob("*.csv"):
        today = pd.read_csv(found / path.name)
        for name, column in pd.read_csv(path).items():
            expected = column.tolist()
            if column.dtype.kind == "f":
                expected = pytest.approx(expected, abs=10 * TOLERANCE * column.abs().max(), nan_ok=True)
            assert today[name].tolist() == expected, f"{path.name}: {name}"


@pytest.mark.parametrize("name", ["drucker_prager", "cam_clay"])
def test_a_law_that_yields_gives_the_stored_stresses(name):
    record = fv.read_record(STORED / "record.csv", test="triaxial", confinement=1e6)
    stress = fv.LabTest(fv.load_law(STORED / f"{name}.safetensors"), "stress", kind="triaxial").run(record)
    assert relative_error(stress, pd.read_csv(STORED / "stresses.csv")[name]) < TOLERANCE


@pytest.mark.long
def test_a_plan_keeps_its_keys_and_its_case_still_runs(tmp_path):
    visco(f"optimize {STORED / 'plan.toml'} -o {tmp_path}")
    found, stored = (json.loads((folder / "result.json").read_text()) for folder in (tmp_path, STORED / "plan"))
    assert_holds(found["optimum"], stored["optimum"])
    visco(f"run {STORED / 'plan/optimum.toml'} -o {tmp_path / 'run'}")
    assert_tables_hold(tmp_path / "run", STORED / "plan")


@pytest.mark.long
def test_a_stopped_store_goes_on_to_the_stored_tables(tmp_path):
    shutil.copytree(STORED / "stopped", tmp_path, dirs_exist_ok=True)
    case = fv.Case(STORED / "store.toml")
    checkpoint = fv.Checkpoint(tmp_path / "checkpoint.safetensors", resume=True, identity=case._source.identity())
    times = []
    result = case.simulations[0].run(visit=lambda snapshot: times.append(snapshot.time), checkpoint=checkpoint)
    assert len(times) == 3
    free = pd.read_csv(STORED / "store/inventory.csv")["free"]
    assert relative_error(result.storage["inventory"]["free"], free) < 10 * TOLERANCE


@pytest.mark.long
@pytest.mark.parametrize("name", ["store", "field"])
def test_tables_keep_their_columns_and_their_meaning(tmp_path, name):
    visco(f"run {STORED / name}.toml -o {tmp_path}")
    assert_tables_hold(tmp_path, STORED / name)
