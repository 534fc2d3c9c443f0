"""How sure a learned law's fluidity is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from firedrake_visco.common.autograd import differentiating
from firedrake_visco.common.sweep import Dependent, Sweep
from firedrake_visco.errors import InputError
from firedrake_visco.models.materials.contract import PointLaw
from firedrake_visco.models.materials.fluidity import fluidity
from firedrake_visco.models.materials.learned import COMPONENTS, EXTRAPOLATION_MARGIN, Learned, TrainingRange
from firedrake_visco.models.materials.mandel import SHEAR_SCALE

QUANTILE = 1.96
# A band that spans more than this factor to each side says next to nothing.
MAX_INFORMED_FACTOR = 2.0


class Band(NamedTuple):
    """A law's fluidity 1 / η at some stresses, as `Estimate.fluidity` gives it. Each attribute is (stresses,).

    Attributes:
        values: In 1/(Pa s).
        low, high: The ends of its 95 % band. They are NaN if the estimate has no uncertainty.
        is_informed: False where the data say nothing: beyond the von Mises stresses of the training, or where the band
            spans over a factor of two to each side.
    """

    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_informed: np.ndarray


def obstacle_to_band(law: Learned) -> str:
    """Why a law has no one curve of its fluidity; or nothing."""
    if law.depends_on_step:
        return "it holds at one length of step alone"
    if getattr(law, "needs_initial_stress", False):
        return "it cannot start from rock without stress"
    varying = [name for name, value in law.named_parameters() if getattr(value, "variation", "uniform") != "uniform"]
    return f"its {varying[0]} varies in space" if varying else ""


def band_of(law: Learned, stress: ArrayLike, parameters: Sequence[Tensor], spread: np.ndarray | None) -> Band:
    """`spread` is the posterior's factor for the unknown `parameters`, as (directions, values)."""
    if obstacle := obstacle_to_band(law):
        raise InputError(f"This law has no one fluidity for each stress, as {obstacle}.")
    trained = law.trained_on or law.scales
    assert trained is not None
    mandel = _as_mandel(stress, COMPONENTS[law.dimension or 3])
    reference = getattr(law.classical, "reference_temperature", None)
    fields = {} if reference is None else {"temperature": reference.detach().expand(len(mandel), 1)}
    at_points = PointLaw(law, mandel.shape[1], len(mandel), fields=fields)
    with differentiating(parameters, law.parameters()):
        found = fluidity(at_points, torch.from_numpy(mandel), trained.duration)
        logarithm = Dependent(found.log(), Sweep(parameters, spread))
        deviation = np.full(len(mandel), np.nan) if spread is None else np.linalg.norm(logarithm.changes, axis=0)
    # The limit keeps the exponential from overflowing.
    factor = np.exp(np.minimum(QUANTILE * deviation, 30))
    sizes = np.array([TrainingRange.of(row[None]).von_mises for row in mandel])
    is_trained = sizes <= trained.von_mises + EXTRAPOLATION_MARGIN * trained.stress
    values = np.exp(logarithm.values)
    return Band(values, values / factor, values * factor, is_trained & ~(factor > MAX_INFORMED_FACTOR))


def _as_mandel(stress: ArrayLike, components: int) -> np.ndarray:
    tensors = np.array(stress, dtype=float, ndmin=1)
    if tensors.ndim == 1:
        # In simple shear, the von Mises stress is √3 times the shear stress.
        tensors = np.outer(tensors / np.sqrt(3), np.eye(6)[3])
    if tensors.shape[1:] != (6,) or not np.isfinite(tensors).all():
        raise InputError("stress must be a list of von Mises stresses in Pa, or an array of (points, 6) components.")
    if not (np.ptp(tensors[:, :3], axis=1) + np.abs(tensors[:, 3:]).sum(axis=1)).all():
        raise InputError("A stress without shear shows no fluidity. Leave it out.")
    return tensors[:, 3:4] if components == 1 else (tensors * SHEAR_SCALE)[:, :components]
