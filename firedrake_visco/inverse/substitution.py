"""An inverse problem, solved again with a classical law in its network's place."""

from dataclasses import replace
from typing import TYPE_CHECKING

from firedrake_visco.common.autograd import assign
from firedrake_visco.common.runtime.notices import silenced
from firedrake_visco.errors import InputError
from firedrake_visco.inverse.band import obstacle_to_band
from firedrake_visco.inverse.estimate import Estimate
from firedrake_visco.inverse.objective.loss import Loss
from firedrake_visco.inverse.objective.unknowns import Target
from firedrake_visco.models.materials.elastic import ELASTIC_CONSTANTS
from firedrake_visco.models.materials.learned import Learned
from firedrake_visco.models.materials.series.law import InSeries

if TYPE_CHECKING:
    from firedrake_visco.inverse.problem import InverseProblem

FORMULA_ITERATIONS = 40


def law_to_replace(problem: "InverseProblem") -> Learned:
    """The one that it trains. Refuses a problem for which no formula can be sought."""
    if len(problem._training.laws) != 1:
        raise InputError(f"A formula stands in for one network, but {len(problem._training.laws)} are trained here.")
    if len(problem._mesh_error.experiments) < len(problem._simulations):
        raise InputError("No formula is sought for lab records. Fit the classical laws to them, and compare.")
    (law,) = problem._training.laws
    if getattr(law.classical, "reference_temperature", None) is not None:
        raise InputError("No formula is sought for a law that follows the temperature. Fit classical laws to it.")
    if obstacle := obstacle_to_band(law):
        raise InputError(f"No formula is sought for this law, as {obstacle}.")
    return law


def fit_in_place_of(
    problem: "InverseProblem", law: Learned, candidate: InSeries, names: list[str]
) -> tuple[Estimate, float]:
    """The fit of a `candidate`, and how far its χ² lies above the network's when the data are weighted alike."""
    assign(problem._parameters, problem._guess)
    simulations = []
    for item, copies in zip(problem._simulations, problem._copies, strict=True):
        model = item.model
        if networks := {own: candidate for own in model.laws.values() if copies.original_of.get(own, own) is law}:
            model = model.rebuilt(networks)
        simulations.append(item._variant(model))
    unknowns: list[Target] = [getattr(candidate, name) for name in names]
    for key, unknown in zip(problem._keys, problem._unknowns, strict=True):
        name = key.rpartition(".")[2]
        if unknown.target not in set(law.parameters()):
            unknowns.append(replace(unknown, target=key))
        elif name in ELASTIC_CONSTANTS and ".branches." not in key and hasattr(candidate, name):
            unknowns.append(replace(unknown, target=getattr(candidate, name)))
    with silenced():
        other = problem._repeat(simulations, unknowns=unknowns, mesh_error=problem._has_whole_mesh_error)
        estimate = other.solve(max_iterations=FORMULA_ITERATIONS)
    objective = problem._search.objective
    objective.evaluate(problem._search.monitor.point)
    misfit = Loss(objective.loss.penalties[1:])
    return estimate, 2 * (misfit(*other._search.objective.predictions) - misfit(*objective.predictions))
