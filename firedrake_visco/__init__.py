"""Recover the viscoelastic properties of rock from the motion of the ground.

Names are imported when first used, because Firedrake and PyTorch each take seconds to load.
"""

from importlib import import_module
from typing import Any

_PUBLIC = {
    "errors": "InputError SolverError",
    "materials.properties": "Cells Layers Points Property Regions",
    "materials.mandel": "deviator hooke spherical",
    "materials.elastic": "Anisotropic Elastic",
    "materials.viscoelastic": "Branch Burgers GeneralizedMaxwell KelvinVoigt Maxwell StandardLinearSolid",
    "materials.power_law": "PowerLaw",
    "materials.neural": "Neural NeuralStress",
    "materials.files": "load_law save_law",
    "io.mesh": "Mesh grid read_mesh",
    "io.observations": "Observations read_observations read_points write_observations",
    "io.series": "read_series",
    "io.observations.data": "join_observations",
    "io.geodetic": "read_egms read_tenv3",
    "io.eclipse": "read_cell_property read_saturation_table",
    "io.checkpoints": "Checkpoint",
    "io.records": "Record read_record",
    "models.boundaries": "BodyForce Displacement Fixed Inflow NormalPressure PorePressure Roller Traction",
    "models.history": "History",
    "models.pores": "Fluid PoreSpace",
    "models.saturation_laws": "Corey Curve",
    "models.single_phase": "SinglePhase",
    "models.two_phase": "TwoPhase",
    "models.wells": "Schedule Well",
    "models.solid": "DynamicSolid Solid",
    "models.stress": "StressOperator mandel_strain",
    "stepping.recipes": "Solver",
    "stepping.simulation": "Simulation",
    "inverse.lab": "LabTest",
    "inverse.noise": "Noise",
    "inverse.priors": "Prior Smoothness TotalVariation",
    "inverse.problem": "InverseProblem",
    "inverse.unknowns": "Unknown",
    "inverse.assessment": "assess",
    "inverse.planning": "choose_sensors",
    "inverse.fitting": "fit_record",
    "report.results": "write_results",
    "cases.case": "Case",
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
