"""Fits a law to the first part of a lab record, and tests it on the rest."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch

from firedrake_visco.data.records import Record
from firedrake_visco.errors import InputError, SolverError, suggest
from firedrake_visco.inverse.estimate import Estimate, Fit
from firedrake_visco.inverse.problem import InverseProblem
from firedrake_visco.lab.sample import LabTest
from firedrake_visco.materials.catalog import CLASSICAL, classical_law
from firedrake_visco.materials.neural import Neural, NeuralStress
from firedrake_visco.materials.properties import Property
from firedrake_visco.objective.unknowns import Unknown
from firedrake_visco.optimizers.monitor import INTERRUPTED

LAWS = (*(name for name in CLASSICAL if name != "anisotropic"), "neural", "neural-stress")
# A law that must be stepped row by row trains on at most this many.
MAX_STEPPED_ROWS = 200
MAX_BRANCHES = 20
# Each first guess gets a short trial on a thinned record.
SCOUTING_ROWS = 500
SCOUTING_ITERATIONS = 10
# How far, as a factor, a fitted value may move from its first guess.
REACH = 1e6


@dataclass(frozen=True)
class RecordFit:
    """The errors are relative L2 errors of the predicted quantity. With no rows held out, `test_error` is None."""

    material: torch.nn.Module
    estimate: Estimate
    held_out: Fit | None
    train_error: float
    test_error: float | None


def fit_record(
    record: Record,
    law: str,
    *,
    train: float = 1.0,
    predict: Literal["stress", "strain"] = "stress",
    branches: int | None = None,
    one_step: bool = False,
    seed: int = 0,
    max_iterations: int = 100,
    progress: bool = False,
) -> RecordFit:
    """Train on the first share `train` of the rows. The guesses come from the record, and so does the
    number of `branches`: about one for each decade of time.

    A creep test that rings has the instrument's inertia fitted too.
    "neural" starts from a fit of Maxwell `branches`. "neural-stress" trains recurrently, or on `one_step` pairs.
    """
    if law not in LAWS:
        raise InputError(f'There is no law "{law}" to fit. {suggest(law, LAWS)}')
    if not 0 < train <= 1 or (count := round(train * len(record))) < 3:
        raise InputError(f"train must be a share above 0 and at most 1 that leaves three rows or more, not {train:g}.")
    if branches is not None and (law not in ("generalized-maxwell", "neural") or not 1 <= branches <= MAX_BRANCHES):
        raise InputError(f'branches is from 1 to {MAX_BRANCHES}, for the laws "generalized-maxwell" and "neural".')
    if not (record.stress[:count].any() and record.strain[:count].any()):
        raise InputError(
            f"{record.source}: the stress or the strain is zero in all the training rows. Check the columns."
        )
    if one_step and law != "neural-stress":
        raise InputError('Training on one-step pairs is for the law "neural-stress".')
    stride = -(-count // MAX_STEPPED_ROWS) if law in ("power-law", "neural", "neural-stress") else 1
    training = record[:count]
    settings: dict[str, Any] = {"max_iterations": max_iterations, "progress": progress}
    if law == "neural-stress":
        # It holds only at the step of its training, so it is tested at that step too.
        record = record[::stride]
        count = len(training[::stride])
        material: Any = NeuralStress(_modulus(training), seed=seed)
        test = LabTest(material, predict)
        estimate = InverseProblem(replace(test, one_step=one_step), record[:count], material).solve(
            uncertainty=False, **settings
        )
    elif law == "neural":
        start, _ = _classical(training, "generalized-maxwell", predict, branches, settings)
        test = replace(start, material=(material := Neural(start.material, seed=seed)))
        estimate = InverseProblem(test, training[::stride], [material.network, *_unknowns(start)]).solve(
            uncertainty=False, **settings
        )
    else:
        test, estimate = _classical(training[::stride], law, predict, branches, settings)
    whole = test.experiment(record)
    predicted = whole.predict(keep=False)
    observed = whole.observations
    rest = np.arange(count, len(record))
    held_out = (
        Fit(observed.select(rest), predicted[rest], np.full(len(rest), estimate.fits[0].sigma[0]))
        if len(rest)
        else None
    )
    errors = [_error(predicted[rows], observed.values[rows]) for rows in (slice(count), rest)]
    return RecordFit(test.material, estimate, held_out, errors[0], errors[1] if held_out else None)


def _classical(
    record: Record, law: str, predict: Any, branches: int | None, settings: dict[str, Any]
) -> tuple[Any, Estimate]:
    """The best of three starts, with relaxation times that are short, middling and long for the record."""
    modulus = _modulus(record)
    found = []
    shortest = 10 * np.diff(record.times).min()
    longest = np.ptp(record.times)
    decades = int(np.clip(round(np.log10(longest / shortest) - 0.2), 2, 6))
    count = branches or {"generalized-maxwell": decades, "burgers": 2}.get(law, 1)
    for place in (0.5, 0.2, 0.8)[: 1 if law in ("elastic", "kelvin-voigt", "power-law") else 3]:
        times = shortest * (longest / shortest) ** ((np.arange(count) + place) / count)
        material = classical_law(law, _guess(law, modulus, times, float(np.abs(record.stress).max())))
        test = LabTest(material, predict, inertia=_inertia(record) if predict == "strain" else None)
        with suppress(SolverError):
            problem = InverseProblem(test, record[:: len(record) // SCOUTING_ROWS + 1], _unknowns(test))
            trial = problem.solve(max_iterations=SCOUTING_ITERATIONS, uncertainty=False)
            if trial.reason == INTERRUPTED:
                raise KeyboardInterrupt
            found.append((trial.history[-1], place, test, trial))
    if not found:
        raise SolverError(f'The law "{law}" cannot follow {record.source} from any first guess.')
    *_, test, trial = min(found)
    estimate = InverseProblem(test, record, _unknowns(test)).solve(**settings)
    estimate.history = trial.history + estimate.history[1:]
    estimate.evaluations = trial.evaluations + estimate.evaluations
    return test, estimate


def _guess(law: str, modulus: float, times: np.ndarray, stress: float) -> dict[str, Any]:
    viscosity = modulus * times[-1]
    own: dict[str, Any] = {
        "elastic": {},
        "maxwell": {"viscosity": viscosity},
        # Backward Euler keeps the law linear, and does not amplify the noise in a measured strain.
        "kelvin-voigt": {"viscosity": viscosity, "integrator": "backward-euler"},
        "standard-linear-solid": {"branch_modulus": modulus, "viscosity": viscosity},
        "burgers": {"viscosity": viscosity, "kelvin_modulus": modulus, "kelvin_viscosity": modulus * times[0]},
        "power-law": {"viscosity": viscosity, "exponent": 1.5, "reference_stress": stress},
        "generalized-maxwell": {
            "shear_modulus": modulus / 2,
            "branches": [{"shear_modulus": modulus, "viscosity": modulus * time} for time in times],
        },
    }[law]
    # Shear says nothing of the bulk modulus. This one gives a Poisson's ratio near a quarter.
    return {"bulk_modulus": 5 / 3 * modulus, "shear_modulus": modulus} | own


def _inertia(record: Record) -> Property | None:
    """A guess from the first overshoot, if the strain swings back while the stress does not."""
    strain = np.abs(record.strain)
    stress = np.abs(record.stress)
    peaks = np.maximum.accumulate(strain)
    fallen = np.flatnonzero((strain < 0.9 * peaks) & (peaks > 0.2 * strain.max()))
    if not len(fallen) or stress[fallen[0]] < 0.99 * stress[: fallen[0]].max():
        return None
    half_period = record.times[strain[: fallen[0]].argmax()] - record.times[0]
    return Property(_modulus(record) * (half_period / np.pi) ** 2, "inertia", "Pa*s^2") if half_period else None


def _unknowns(test: LabTest) -> list[Unknown]:
    named = dict(test.material.named_parameters()) | ({} if test.inertia is None else {"inertia": test.inertia})
    free: dict[str, Any] = {
        name: value for name, value in named.items() if name not in ("bulk_modulus", "reference_stress")
    }
    return [
        Unknown(value, (1, 10) if name == "exponent" else (value.item() / REACH, value.item() * REACH))
        for name, value in free.items()
    ]


def _modulus(record: Record) -> float:
    return float(np.linalg.norm(record.stress) / np.linalg.norm(record.strain))


def _error(predicted: np.ndarray, observed: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        return float(
            np.nan_to_num(np.linalg.norm(predicted - observed) / np.linalg.norm(observed), nan=np.inf, posinf=np.inf)
        )
