import pytest

from firedrake_visco import InputError
from firedrake_visco.report.folder import prepare_folder
from tests.support import WORLD, both_ranks


@both_ranks
def test_earlier_results_are_refused_unless_asked_and_never_removed(common_path):
    folder = common_path / "deep" / "out"
    prepare_folder(folder, False, WORLD)
    assert not list(folder.iterdir())
    WORLD.barrier()
    if WORLD.rank == 0:
        (folder / "experiment_2").mkdir()
        (folder / "experiment_2" / "wells.csv").write_text("old")
    with pytest.raises(InputError, match=r"wells\.csv.*--overwrite.*another folder"):
        prepare_folder(folder, False, WORLD)
    prepare_folder(folder, True, WORLD)
    assert (folder / "experiment_2" / "wells.csv").read_text() == "old"


@both_ranks
def test_a_file_in_the_folders_place_gives_every_rank_the_message(common_path):
    if WORLD.rank == 0:
        (common_path / "out").write_text("")
    with pytest.raises(InputError, match="out: cannot be written"):
        prepare_folder(common_path / "out", True, WORLD)
