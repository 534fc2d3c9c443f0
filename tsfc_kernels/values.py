"""Direct access to the numbers behind functions and constants."""

from itertools import accumulate, pairwise

import firedrake
import numpy as np
import ufl
from firedrake.tsfc_interface import extract_firedrake_constants
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr


class Values:
    """The owned values of a `Function`, `Cofunction` or `Constant`, as one flat vector.

    Attributes:
        fields: Where each field lies in that vector.
        parts: A view of each field's values, with that place.
    """

    def __init__(self, coefficient: firedrake.Function | firedrake.Cofunction | firedrake.Constant) -> None:
        self.coefficient = coefficient
        self._dats = list(coefficient.dat)
        self._views = [dat._data.reshape(-1)[: dat.data_ro.size] for dat in self._dats]
        ends = list(accumulate((view.size for view in self._views), initial=0))
        self.size: int = ends[-1]
        self.fields = [slice(start, end) for start, end in pairwise(ends)]
        self.parts = list(zip(self._views, self.fields, strict=True))

    @property
    def view(self) -> np.ndarray:
        """The values of a space that is not mixed, to be changed in place. Call `touch` afterwards."""
        (view,) = self._views
        return view

    def touch(self) -> None:
        """Tell the halos and every `Watch` that the values have changed."""
        for dat in self._dats:
            dat.halo_valid = False
            dat.increment_dat_version()

    def get(self) -> np.ndarray:
        """A copy of the values."""
        return self._views[0].copy() if len(self._views) == 1 else np.concatenate(self._views)

    def set(self, values: np.ndarray | float | None) -> None:
        """Overwrite the values. A number fills them all, and None is zero."""
        flat = values.ravel() if isinstance(values, np.ndarray) else np.ravel(0.0 if values is None else values)
        is_whole = len(flat) == 1 or len(self.parts) == 1
        for view, field in self.parts:
            view[...] = flat if is_whole else flat[field]
        self.touch()

    def update(self, values: np.ndarray) -> bool:
        """Set a function's values unless they are the same on every rank, and say whether it did."""
        flat = values.reshape(-1)
        changed = any((view != flat[field]).any() for view, field in self.parts)
        changed = bool(self.coefficient.function_space().mesh().comm.allreduce(int(changed)))
        if changed:
            self.set(flat)
        return changed


def coefficients_in(expression: ufl.Form | Expr) -> list[firedrake.Function | firedrake.Constant]:
    """The functions and constants that a form or an expression reads."""
    return [*extract_coefficients(expression), *extract_firedrake_constants(expression)]


class Watch:
    """Tells whether anything that a form or an expression reads has been written to."""

    def __init__(self, expression: ufl.Form | Expr) -> None:
        self._dats = [dat for function in extract_coefficients(expression) for dat in function.dat]
        self._constants = [constant.dat._data for constant in extract_firedrake_constants(expression)]
        self._seen: list[int | bytes] | None = None

    def changed(self) -> bool:
        """Whether anything changed since the last call. The first call says yes."""
        before = self._seen
        self._seen = [dat.dat_version for dat in self._dats] + [data.tobytes() for data in self._constants]
        return self._seen != before
