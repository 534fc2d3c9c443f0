"""Fits a law to the first part of a lab record, and tests it on the rest."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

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
# These laws must be stepped row by row, so they train on at most so many rows.
STEPPED_LAWS = ("power-law", "neural", "neural-stress")
MAX_STEPPED_ROWS = 200
MAX_BRANCHES = 20
# Each first guess gets a short trial on a thinned record.
TRIAL_ROWS = 500
TRIAL_ITERATIONS = 10
# How far, as a factor, a fitted value may move from its first guess.
MAX_FACTOR_FROM_GUESS = 1e6


@dataclass(frozen=True)
class RecordFit:
    """A law that `fit_record` has fitted to a lab record, and how well it predicts.

    Attributes:
        material: The fitted law.
        estimate: The estimate of the inversion on the training rows.
        held_out: The fit to the remaining rows, with `observed`, `predicted` and `sigma`; or `None` if there are none.
        train_error: The relative L2 error of the predicted quantity over the training rows.
        test_error: The same over the remaining rows, or `None` if there are none.
    """

    material: torch.nn.Module
    estimate: Estimate
    held_out: Fit | None
    train_error: float
    test_error: float | None


class _Trial(NamedTuple):
    """A short fit from one first guess. `offset` places its relaxation times, from 0 for short to 1 for long."""

    offset: float
    test: LabTest
    estimate: Estimate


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
    """Fit a law to the first part of a lab record and test it on the rest, as `visco fit` does.

    The sample is one point in simple shear, so the fitted moduli are shear moduli. The first guesses come from the
    record. A creep test that rings has the instrument's inertia fitted too, except with `"neural-stress"`.

    Args:
        record: A `Record`, whose strain is the engineering shear strain.
        law: `"elastic"`, `"maxwell"`, `"standard-linear-solid"`, `"generalized-maxwell"`, `"kelvin-voigt"`,
            `"burgers"`, `"power-law"`, `"neural"` or `"neural-stress"`. `"neural"` starts from a fit of generalized
            Maxwell branches. The last three train on every nth row, 200 at most.
        train: The share of the rows, from the first, to train on. The rest are the test.
        predict: `"stress"`, or `"strain"` for a creep test.
        branches: From 1 to 20, for `"generalized-maxwell"` and `"neural"`. By default about one for each decade of
            time in the record, from 2 to 6.
        one_step: Trains `"neural-stress"` on pairs of rows, and not recurrently on its own predictions.
        seed: For a network's first weights.
        max_iterations: The most iterations of the optimizer.
        progress: Whether to show the progress of the fit.

    Returns:
        A fit with `material`, `estimate`, `held_out`, `train_error` and `test_error`.

    Example:
        >>> # Under a steady strain rate, the stress of a Maxwell body is η γ′ (1 − exp(−G t / η)).
        >>> times = np.linspace(0, 10, 41)
        >>> record = fv.Record(times, strain=1e-3 * times, stress=400 * 1e-3 * (1 - np.exp(-200 * times / 400)))
        >>> fit = fv.fit_record(record, "maxwell", train=0.5)
        >>> round(fit.material.shear_modulus.value), round(fit.material.viscosity.value)
        (200, 400)
        >>> fit.test_error < 1e-4
        True
    """
    if law not in LAWS:
        raise InputError(f'There is no law "{law}" to fit. {suggest(law, LAWS)}')
    if not 0 < train <= 1 or round(train * len(record)) < 3:
        raise InputError(f"train must be a share above 0 and at most 1 that leaves three rows or more, not {train:g}.")
    if branches is not None and (law not in ("generalized-maxwell", "neural") or not 1 <= branches <= MAX_BRANCHES):
        raise InputError(f'branches is from 1 to {MAX_BRANCHES}, for the laws "generalized-maxwell" and "neural".')
    training = record[: round(train * len(record))]
    if not (training.stress.any() and training.strain.any()):
        raise InputError(
            f"{record.source}: the stress or the strain is zero in all the training rows. Check the columns."
        )
    if one_step and law != "neural-stress":
        raise InputError('Training on one-step pairs is for the law "neural-stress".')

    stride = math.ceil(len(training) / MAX_STEPPED_ROWS) if law in STEPPED_LAWS else 1
    thinned = training[::stride]
    settings: dict[str, Any] = {"max_iterations": max_iterations, "progress": progress}
    if law == "neural-stress":
        neural_stress = NeuralStress(_modulus(training), seed=seed)
        test = LabTest(neural_stress, predict)
        problem = InverseProblem(replace(test, one_step=one_step), thinned, neural_stress)
        estimate = problem.solve(uncertainty=False, **settings)
        # It holds only at the step of its training, so it is tested at that step too.
        return _evaluate(test, estimate, record[::stride], len(thinned))
    if law == "neural":
        classical_test, _ = _fit_classical(training, "generalized-maxwell", predict, branches, settings)
        classical: Any = classical_test.material
        neural = Neural(classical, seed=seed)
        test = replace(classical_test, material=neural)
        problem = InverseProblem(test, thinned, [neural.network, *_unknowns(classical_test)])
        estimate = problem.solve(uncertainty=False, **settings)
    else:
        test, estimate = _fit_classical(thinned, law, predict, branches, settings)
    return _evaluate(test, estimate, record, len(training))


def _evaluate(test: LabTest, estimate: Estimate, record: Record, training_rows: int) -> RecordFit:
    """Predict the whole record from rest, and take the errors of its training rows and of the rest."""
    experiment = test.experiment(record)
    predicted = experiment.predict(keep=False)
    observed = experiment.observations
    train_error = _relative_error(predicted[:training_rows], observed.values[:training_rows])
    rest = np.arange(training_rows, len(record))
    if not len(rest):
        return RecordFit(test.material, estimate, held_out=None, train_error=train_error, test_error=None)
    sigma = np.full(len(rest), estimate.fits[0].sigma[0])
    held_out = Fit(observed.select(rest), predicted[rest], sigma)
    test_error = _relative_error(predicted[rest], observed.values[rest])
    return RecordFit(test.material, estimate, held_out, train_error, test_error)


def _fit_classical(
    record: Record, law: str, predict: Literal["stress", "strain"], branches: int | None, settings: dict[str, Any]
) -> tuple[LabTest, Estimate]:
    """Go on from the best of three starts, with relaxation times that are short, middling and long for the record."""
    modulus = _modulus(record)
    peak_stress = float(np.abs(record.stress).max())
    shortest = 10 * np.diff(record.times).min()
    longest = np.ptp(record.times)
    count = branches or _relaxation_time_count(law, longest / shortest)
    offsets = [0.5] if law in ("elastic", "kelvin-voigt", "power-law") else [0.5, 0.2, 0.8]
    thinned = record[:: len(record) // TRIAL_ROWS + 1]

    trials = []
    for offset in offsets:
        # One in each of `count` equal parts of the record's range of times, on a logarithmic scale.
        relaxation_times = shortest * (longest / shortest) ** ((np.arange(count) + offset) / count)
        material = classical_law(law, _guess(law, modulus, relaxation_times, peak_stress))
        inertia = _guess_inertia(record) if predict == "strain" else None
        test = LabTest(material, predict, inertia=inertia)
        try:
            problem = InverseProblem(test, thinned, _unknowns(test))
            estimate = problem.solve(max_iterations=TRIAL_ITERATIONS, uncertainty=False)
        except SolverError:
            continue
        if estimate.reason == INTERRUPTED:
            raise KeyboardInterrupt
        trials.append(_Trial(offset, test, estimate))
    if not trials:
        raise SolverError(f'The law "{law}" cannot follow {record.source} from any first guess.')

    best = min(trials, key=lambda trial: (trial.estimate.history[-1], trial.offset))
    estimate = InverseProblem(best.test, record, _unknowns(best.test)).solve(**settings)
    estimate.history = best.estimate.history + estimate.history[1:]
    estimate.evaluations = best.estimate.evaluations + estimate.evaluations
    return best.test, estimate


def _relaxation_time_count(law: str, longest_over_shortest: float) -> int:
    """A generalized Maxwell law gets about one branch for each decade of time."""
    if law == "generalized-maxwell":
        return int(np.clip(round(np.log10(longest_over_shortest) - 0.2), 2, 6))
    return 2 if law == "burgers" else 1


def _guess(law: str, modulus: float, relaxation_times: np.ndarray, peak_stress: float) -> dict[str, Any]:
    """The arguments of a law whose springs all have about this shear `modulus`."""
    viscosities = modulus * relaxation_times
    viscosity = viscosities[-1]
    by_law: dict[str, dict[str, Any]] = {
        "elastic": {},
        "maxwell": {"viscosity": viscosity},
        # Backward Euler keeps the law linear, and does not amplify the noise in a measured strain.
        "kelvin-voigt": {"viscosity": viscosity, "integrator": "backward-euler"},
        "standard-linear-solid": {"branch_modulus": modulus, "viscosity": viscosity},
        "burgers": {"viscosity": viscosity, "kelvin_modulus": modulus, "kelvin_viscosity": viscosities[0]},
        "power-law": {"viscosity": viscosity, "exponent": 1.5, "reference_stress": peak_stress},
        "generalized-maxwell": {
            "shear_modulus": modulus / 2,
            "branches": [{"shear_modulus": modulus, "viscosity": value} for value in viscosities],
        },
    }
    # Shear says nothing of the bulk modulus. This one gives a Poisson's ratio near a quarter.
    return {"bulk_modulus": 5 / 3 * modulus, "shear_modulus": modulus} | by_law[law]


def _guess_inertia(record: Record) -> Property | None:
    """If the strain swings back while the stress does not, I = G (T / 2π)², with T / 2 the time to its first peak."""
    strain = np.abs(record.strain)
    stress = np.abs(record.stress)
    peak_so_far = np.maximum.accumulate(strain)
    has_swung_back = (strain < 0.9 * peak_so_far) & (peak_so_far > 0.2 * strain.max())
    if not has_swung_back.any():
        return None
    row = has_swung_back.argmax()
    was_unloaded = stress[row] < 0.99 * stress[:row].max()
    half_period = record.times[strain[:row].argmax()] - record.times[0]
    if was_unloaded or half_period == 0:
        return None
    return Property(_modulus(record) * (half_period / np.pi) ** 2, "inertia", "Pa*s^2")


def _unknowns(test: LabTest) -> list[Unknown]:
    """All that a record in shear can determine, with bounds."""
    parameters: dict[str, Any] = dict(test.material.named_parameters())
    if test.inertia is not None:
        parameters["inertia"] = test.inertia
    unknowns = []
    for name, parameter in parameters.items():
        # Shear does not feel the first, and the second only rescales the viscosity.
        if name in ("bulk_modulus", "reference_stress"):
            continue
        if name == "exponent":
            unknowns.append(Unknown(parameter, (1, 10)))
        else:
            guess = parameter.item()
            unknowns.append(Unknown(parameter, (guess / MAX_FACTOR_FROM_GUESS, guess * MAX_FACTOR_FROM_GUESS)))
    return unknowns


def _modulus(record: Record) -> float:
    """The record's typical ratio of stress to strain, in Pa."""
    return float(np.linalg.norm(record.stress) / np.linalg.norm(record.strain))


def _relative_error(predicted: np.ndarray, observed: np.ndarray) -> float:
    """In the L2 norm. It is infinite if the prediction blew up."""
    with np.errstate(all="ignore"):
        error = float(np.linalg.norm(predicted - observed) / np.linalg.norm(observed))
    return math.inf if math.isnan(error) else error
