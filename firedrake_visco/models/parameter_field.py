"""A law's parameters copied to every Gauss point, which is how Firedrake can differentiate by them."""

from typing import Any

import firedrake
import numpy as np
from pyadjoint import Block, get_working_tape

from firedrake_visco.autograd import flatten
from firedrake_visco.geometry.sites import GaussPoints
from firedrake_visco.materials.contract import PointLaw
from firedrake_visco.tape import Vector
from tsfc_kernels import Values


class ParameterField(Block):
    """On the working tape, turns the flat `vector` of parameters into the `function` of each point's own."""

    def __init__(self, law: PointLaw, points: GaussPoints) -> None:
        super().__init__()
        self.vector = Vector(flatten(law.parameters()))
        self._comm = points.mesh.comm
        columns = []
        start = 0
        for name, parameter in law.material.named_parameters():
            numbers = np.arange(start, start := start + parameter.numel())
            if name in law.entries:
                columns.append(numbers.reshape(len(parameter), -1)[law.entries[name].numpy()])
            else:
                columns.append(np.broadcast_to(numbers, (law.count, len(numbers))))
        # (points, columns): where in the vector each of the function's values comes from.
        self._sources = np.hstack(columns)
        self._space = points.space((sum(part.shape[1] for part in columns),))
        self.function = self._spread(self.vector)
        self.add_dependency(self.vector)
        get_working_tape().add_block(self)
        self.add_output(self.function.create_block_variable())

    def collect(self, values: np.ndarray) -> np.ndarray:
        """A vector that agrees with (points, columns) `values` in all that this rank's points use."""
        vector = self.vector.values.copy()
        vector[self._sources] = values
        return vector

    def unit_directions(self) -> np.ndarray:
        """(columns, parameters): the directions that each raise one column by one at every point."""
        directions = np.zeros((self._sources.shape[1], len(self.vector.values)))
        np.put_along_axis(directions, self._sources.T, 1.0, axis=1)
        return directions

    def recompute_component(self, inputs: list, *_: Any, **__: Any) -> firedrake.Function:
        return self._spread(inputs[0])

    def evaluate_tlm_component(self, inputs: list, changes: list, *_: Any, **__: Any) -> firedrake.Function:
        return self._spread(changes[0])

    def evaluate_adj_component(self, inputs: list, cotangents: list, *_: Any, **__: Any) -> np.ndarray:
        sums = np.bincount(self._sources.ravel(), Values(cotangents[0]).get(), len(self.vector.values))
        return self._comm.allreduce(sums)

    def _spread(self, vector: Any) -> firedrake.Function:
        function = firedrake.Function(self._space, name="parameters")
        Values(function).set(np.asarray(vector)[self._sources])
        return function
