"""The derivatives of prescribed values by the parameters behind them."""

import numpy as np

from firedrake_visco.models.constraints import Prescribed
from firedrake_visco.models.stepping.current_inputs import ByParameters, CurrentInputs


class Lifting:
    """The Dirichlet lifting g − x, which takes the held degrees of freedom x to their `prescribed` values g.

    `field` is the slice of its field within the whole vector.
    """

    def __init__(self, prescribed: Prescribed, field: slice, inputs: CurrentInputs) -> None:
        self._by_parameters = ByParameters(prescribed.form, inputs)
        self._rows = prescribed.numbers
        self._numbers = field.start + prescribed.numbers
        self._size = field.stop - field.start

    def jvp(self, fields: np.ndarray) -> np.ndarray:
        """Its (count, size) changes, from those of the `fields` at the step's start and of the parameters."""
        self._by_parameters.linearize()
        values = np.zeros((len(fields), self._size))
        self._by_parameters.jvp(values)
        changes = np.zeros_like(fields)
        changes[:, self._numbers] = values[:, self._rows] - fields[:, self._numbers]
        return changes

    def vjp(self, cotangent: np.ndarray, fields: np.ndarray) -> None:
        """Add what its `cotangent` gives to that of the `fields` at the step's start, and to the gradient."""
        self._by_parameters.linearize()
        values = np.zeros((*cotangent.shape[:-1], self._size))
        values[..., self._rows] = cotangent[..., self._numbers]
        self._by_parameters.vjp(values)
        fields[..., self._numbers] -= cotangent[..., self._numbers]
