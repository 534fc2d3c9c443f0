"""The degrees of freedom that are given, along the axes or across an inclined side."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import ufl


@dataclass(frozen=True)
class Prescribed:
    """Owned degrees of freedom of one field that take `values()` at each step's end, or else keep their first.

    If the values depend on parameters, `form` has them in its rows of these `numbers`, but for a constant.
    """

    field: str
    numbers: np.ndarray
    values: Callable[[], np.ndarray] | None = None
    form: ufl.Form | None = None

    @staticmethod
    def sampling(
        field: str, numbers: np.ndarray, everywhere: Callable[[], np.ndarray], nodes: np.ndarray
    ) -> "Prescribed":
        """With the values that a scalar function has at these `nodes`."""
        return Prescribed(field, numbers, lambda: everywhere()[nodes])


@dataclass(frozen=True)
class Frames:
    """Nodes of a vector field whose degrees of freedom have directions of their own, so that some can be held.

    Attributes:
        field: The field's name.
        numbers: (nodes, dimension), their owned degrees of freedom in that field.
        directions: (nodes, dimension, dimension), orthonormal columns. A prescribed axis keeps its place.
        liftings: Like `directions`: from the motion along the prescribed axes to one that keeps to the side too.
    """

    field: str
    numbers: np.ndarray
    directions: np.ndarray
    liftings: np.ndarray

    def rotated(self, vector: np.ndarray) -> np.ndarray:
        """The field's owned values, with these nodes' along their own directions."""
        result = vector.copy()
        result[self.numbers] = np.einsum("nij,ni->nj", self.directions, vector[self.numbers])
        return result


class Constraints:
    """All of a model's constraints, on a vector whose fields have those `slices`. Of two, the later one wins."""

    def __init__(self, slices: Mapping[str, slice]) -> None:
        self._slices = slices
        self.prescribed: list[Prescribed] = []
        self.frames: Frames | None = None

    def moves(self, field: str | None = None) -> bool:
        """Whether any value changes with time: within one field, or else in any."""
        return any(item.values for item in self.prescribed if field in (None, item.field))

    def numbers(self, field: str | None = None) -> np.ndarray:
        """The sorted degrees of freedom that are held: within one field, or else in the whole vector."""
        parts = [
            item.numbers + (0 if field else self._slices[item.field].start)
            for item in self.prescribed
            if field in (None, item.field)
        ]
        return np.unique(np.concatenate([np.zeros(0, dtype=int), *parts]))

    def rotated(self, field: str, vector: np.ndarray) -> np.ndarray:
        """A field's owned values in the terms in which `numbers` holds them."""
        return self.frames.rotated(vector) if self.frames and self.frames.field == field else vector

    def increment(self, fields: np.ndarray) -> np.ndarray:
        """A change of `fields` that meets the constraints at the end of the current step."""
        # The values at the end, until the fields are taken off.
        increment = fields.copy()
        for item in self.prescribed:
            part = self._slices[item.field]
            increment[part][item.numbers] = item.values() if item.values else fields[part][item.numbers]
        increment -= fields
        if frames := self.frames:
            numbers = self._slices[frames.field].start + frames.numbers
            increment[numbers] = np.einsum("nij,nj->ni", frames.liftings, increment[numbers])
        return increment
