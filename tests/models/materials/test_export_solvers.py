"""Exported laws, built by MFront, in MTest and in OpenGeoSys. The first run installs those into the user's cache."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from benchmarks import export
from benchmarks.baselines import borehole, mfront, tools
from benchmarks.export import AT_REST, LAWS, SPRING, TIMES

pytestmark = pytest.mark.long
MANUAL = (Path(__file__).parents[3] / "docs" / "export.md").read_text()


def installed(tool):
    try:
        return tool()
    except tools.UnavailableError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def library_of(tmp_path_factory):
    installed(tools.mfront)
    return cache(lambda name: export.built(LAWS[name](), tmp_path_factory.mktemp(name)))


@pytest.mark.parametrize("hypothesis", mfront.COMPONENTS)
@pytest.mark.parametrize("name", ["salt", "network", "anisotropic"])
def test_mtest_gives_our_stress(name, hypothesis, library_of):
    assert export.point_error(LAWS[name](), library_of(name), hypothesis) < 1e-6


def test_mtest_finds_the_tangent_consistent(library_of):
    """The network's tangent is not symmetric, so a transposed one would fail.

    The strain never stands still, because a step of no strain lies on a kink of the choice of parts.
    """
    path = export.strain_path("Tridimensional") + np.outer(np.arange(len(TIMES)), np.full(6, 3e-5))
    imposed = {f"E{name}": column for name, column in zip(mfront.COMPONENTS["Tridimensional"], path.T, strict=True)}

    def complaints(tolerance):
        options = (
            "@PredictionPolicy 'ElasticPrediction';"
            "@CompareToNumericalTangentOperator true; @NumericalTangentOperatorPerturbationValue 1e-10;"
            f"@TangentOperatorComparisonCriterium {tolerance};"
        )
        _, _, printed = mfront.mtest(library_of("network"), "Tridimensional", TIMES, imposed, AT_REST, 330, options)
        return printed.count("Comparison to numerical jacobian failed")

    assert complaints(1e-6 * SPRING["young_modulus"]) == 0
    assert complaints(1e-9) > 0


@pytest.mark.parametrize("is_axisymmetric", [False, True])
@pytest.mark.parametrize("name", ["salt", "network"])
def test_a_borehole_in_opengeosys_gives_our_motion_and_stress(name, is_axisymmetric, library_of):
    installed(tools.opengeosys)
    np.testing.assert_array_less(export.borehole_errors(LAWS[name](), library_of(name), is_axisymmetric), 1e-6)


def test_opengeosys_without_a_temperature_stops_and_says_why(library_of):
    installed(tools.opengeosys)
    with pytest.raises(mfront.SolverFailedError, match="needs the temperature in K"):
        borehole.solve(library_of("salt"), is_axisymmetric=False, temperature=None)


def test_the_manual_shows_the_project_that_is_run():
    shown = re.search(r"```xml\n(.*?)```", MANUAL, re.DOTALL)[1]
    project = borehole.PROJECT.replace("{temperature_tag}", borehole.TEMPERATURE_TAG)
    assert "".join(shown.split()) in "".join(project.split())
