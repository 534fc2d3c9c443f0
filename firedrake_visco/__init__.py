"""Recover the viscoelastic properties of rock from the motion of the ground.

Names are imported when first used, because Firedrake and PyTorch each take seconds to load.
"""

from importlib import import_module
from typing import Any

from firedrake_visco.common.runtime.importing import importing

_PUBLIC = {
    "errors": "InputError SolverError",
    "models.materials.properties": "Cells Layers Points Property Regions",
    "models.materials.mandel": "deviator hooke spherical von_mises",
    "models.materials.declaration": "Parameter StateVariable",
    "models.materials.elastic": "Anisotropic Elastic Law",
    "models.materials.viscoelastic": "Branch Burgers GeneralizedMaxwell KelvinVoigt Maxwell StandardLinearSolid",
    "models.materials.power_law": "PowerLaw",
    "models.materials.neural": "Neural NeuralStress",
    "models.materials.series.law": "InSeries",
    "models.materials.series.mechanism": "Mechanism",
    "models.materials.series.creep": "Creep Hardening KelvinCreep VolumeCreep",
    "models.materials.series.compaction": "Isotach Preconsolidation",
    "models.materials.series.yielding": "Yielding",
    "models.materials.series.drucker_prager": "DruckerPrager",
    "models.materials.series.cam_clay": "CamClay",
    "models.materials.series.presets": "preset",
    "models.materials.series.neural": "NeuralCreep",
    "models.materials.files": "load_law save_law",
    "models.materials.export.mfront": "export_law",
    "models.meshes.mesh": "Mesh",
    "models.meshes.grid": "grid",
    "models.meshes.reading": "read_mesh",
    "models.meshes.around.building": "mesh_around",
    "models.meshes.spacing": "Axis Beds",
    "files.data.observations": "Observations read_observations read_points write_observations",
    "files.data.logs": "Log read_log",
    "files.data.series": "read_series",
    "files.data.observations.data": "join_observations",
    "files.data.geodetic": "read_egms read_geotiff read_mintpy read_tenv3",
    "files.data.eclipse": "read_cell_property read_saturation_table",
    "files.data.reservoirs.maps": "read_map",
    "files.data.reservoirs.reservoir": "read_reservoir",
    "files.output.checkpoints": "Checkpoint",
    "files.data.records": "Record read_record",
    "files.data.sweeps": "Sweeps read_sweeps",
    "models.conditions": "Absolute BodyForce Displacement Fixed Head Inflow Leakage NormalPressure PorePressure "
    "PressureChange ReservoirPressure Roller Temperature Traction",
    "common.history": "History Schedule",
    "models.flow.pores": "Fluid PoreSpace",
    "models.flow.saturation_laws": "Corey Curve",
    "models.flow.single_phase": "SinglePhase",
    "models.flow.two_phase": "TwoPhase",
    "models.flow.wells": "Well",
    "models.rock.initial_stress": "InitialStress",
    "models.recording.failure": "MohrCoulomb",
    "models.recording.faults.faults": "Faults",
    "models.heat": "Heat",
    "models.rock.solid": "Solid",
    "models.rock.dynamic": "DynamicSolid",
    "models.scalar_field": "ScalarField",
    "models.stress.operator": "StressOperator",
    "models.geometry.geometry": "mandel_strain",
    "models.recording.sensors": "Sensors",
    "models.solvers.recipes": "Solver",
    "models.recording.simulation": "Simulation",
    "inverse.lab.sample": "LabTest",
    "files.data.error_model": "Errors",
    "inverse.comparison": "compare",
    "inverse.thresholds": "chance",
    "inverse.objective.noise": "Noise",
    "inverse.objective.priors": "Fitted Prior Smoothness TotalVariation",
    "inverse.problem": "InverseProblem",
    "inverse.objective.unknowns": "Unknown",
    "inverse.plans.decisions": "Decision",
    "inverse.plans.limits": "Threshold",
    "inverse.plans.optimizing": "optimize",
    "inverse.assessment": "assess",
    "inverse.uncertainty.planning": "choose_sensors",
    "inverse.lab.fitting": "fit_record",
    "inverse.lab.sweeps": "fit_sweeps",
    "files.report.results": "write_results",
    "cases.case": "Case",
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names.split()}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with importing():
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
