"""Signs that a number in a model of the field lacks its unit."""

import numpy as np

from firedrake_visco.common.autograd import to_array
from firedrake_visco.models.model import Model

# In metres. A smaller model is a lab sample or has no dimensions, and may hold any numbers.
FIELD_SIZE = 50.0
LARGEST_STRAIN = 0.05
SOFTEST_MODULUS = 1e4
SMALLEST_COVER = 1e3
LARGEST_PERMEABILITY = 1e-6
LARGEST_CONDUCTIVITY = 0.5


def implausible_properties(model: Model) -> list[str]:
    """A warning for each property that no rock has."""
    if not _is_of_the_field(model):
        return []
    found = []
    for key, parameter in model.inputs.parameters.items():
        name = key.rpartition(".")[2]
        values = to_array(parameter)
        least = values[values > 0].min(initial=np.inf)
        most = values.max()
        if name.endswith(("modulus", "lame")) and least < SOFTEST_MODULUS:
            found.append(
                f'{key} is {least:g} Pa, far softer than any rock. A bare number is SI: was "{least:g} GPa" meant?'
            )
        if key == "initial_stress.top" and least < SMALLEST_COVER:
            found.append(f'{key} is {least:g} Pa, next to nothing. A bare number is SI: was "{least:g} MPa" meant?')
        if key == "flow.permeability" and most > LARGEST_PERMEABILITY:
            found.append(f'{key} is {most:g} m², far above any rock. A bare number is SI: was "{most:g} mD" meant?')
        if key == "flow.conductivity" and most > LARGEST_CONDUCTIVITY:
            found.append(f'{key} is {most:g} m/s, above any gravel. A bare number is SI: was "{most:g} m/day" meant?')
    return found


def implausible_strain(model: Model, strain: np.ndarray) -> list[str]:
    """A warning if this rank's `strain`, or another's, is not small."""
    largest = max(model.mesh.comm.allgather(np.abs(strain).max(initial=0)))
    if not _is_of_the_field(model) or largest <= LARGEST_STRAIN:
        return []
    thin = bool(model.wells) and model.mesh.dimension == 2 and model.mesh.geometry is None
    hint = f" The wells' rates are spread over a thickness of {model.mesh.thickness:g} m." if thin else ""
    return [
        f"The strain reaches {100 * largest:.3g} %, but the equations hold for small ones. "
        f"If you do not expect so much, check the units.{hint}"
    ]


def _is_of_the_field(model: Model) -> bool:
    return bool(np.ptp(model.mesh.bounds, axis=0).max() > FIELD_SIZE)
