"""Fields on a mesh around a reservoir."""

from itertools import product

import numpy as np

import firedrake_visco as fv
from firedrake_visco.files.report import field, maps
from firedrake_visco.files.report.cells import Cells
from firedrake_visco.files.report.figures import Picture
from tests.reservoirs import corner_point_deck


def test_the_plan_of_a_folded_sheet_shows_every_pillars_mean(monkeypatch):
    """Three pillars of two cells, each a step higher, so that no level plane meets them all."""
    cube = np.array(list(product([0.0, 1.0], repeat=3)))
    corners = np.array([cube + np.array([pillar, 0, 5 * pillar + level]) for level in (0, 1) for pillar in range(3)])
    cells = Cells(corners, {}, {}, {}, pillars=np.tile(np.arange(3), 2))
    layer = maps.Layer("Estimate", "", np.array([1.0, 2, 3, 3, 6, 9]))
    monkeypatch.setattr(maps, "picture", lambda figure, _: figure)
    figure = maps.draw_layers(cells, [layer], [0], "", is_sheet=True)
    assert figure.axes[1].collections[0].get_array().tolist() == [2, 4, 6]


def test_the_plans_around_a_turned_and_faulted_grid_have_no_holes(tmp_path, monkeypatch):
    reservoir = fv.read_reservoir(
        corner_point_deck(tmp_path, [[1000, 1300], [1000, 1000]], size=(900, 900, 20), turn=30)
    )
    rock = fv.Elastic(young_modulus=1e10, poisson_ratio=0.25)
    model = fv.Solid(fv.mesh_around(reservoir, cell_size=600), rock, pressure={"reservoir": fv.PressureChange(-1e6)})
    figures = []
    for module in (maps, field):
        monkeypatch.setattr(module, "picture", lambda figure, caption: figures.append(figure) or Picture("", caption))
    fv.write_results(fv.Simulation(model, [0, 1]), tmp_path / "out")
    (ground,), cuts = (figure.axes for figure in figures)
    assert ground.get_title("left") == "Uplift of the ground (mm)"
    assert len(cuts) == 6
    for plot in cuts:
        limits = np.array([plot.get_xlim(), plot.get_ylim()])
        points = np.random.default_rng(0).uniform(*limits.T, (1000, 2))
        assert np.any([path.contains_points(points) for path in plot.collections[0].get_paths()], axis=0).all()
