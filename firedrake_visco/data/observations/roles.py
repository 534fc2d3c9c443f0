"""The columns that a table of observations may have, and what they are called."""

from collections.abc import Sequence

from firedrake_visco.axes import axes_of
from firedrake_visco.data.observations.data import UNITS
from firedrake_visco.data.tables.table import TIME_NAMES

# The field's own words for quantities. Subsidence is along whichever axis points up.
SYNONYMS = {
    "drawdown": "head",
    "subsidence": "uz",
    "compaction": "shortening",
    "fiber_strain": "fibre_strain",
    "rate": "well_rate",
    "bhp": "bottom_hole_pressure",
}
OPPOSITES = ("drawdown", "subsidence")  # positive where their quantity is negative
NAME_UNITS = UNITS | {name: UNITS[quantity] for name, quantity in SYNONYMS.items()}

AXIS_ROLES = {"x": ("easting",), "y": ("northing",), "z": ("elevation",)}
ROLES: dict[str, Sequence[str]] = {
    "time": TIME_NAMES,
    **AXIS_ROLES,
    **dict.fromkeys(NAME_UNITS, ()),
    **{f"u{axis}": (f"u_{axis}", f"displacement_{axis}") for axis in AXIS_ROLES},
    "quantity": ("component", "variable"),
    **dict.fromkeys(("station", "value", "unit", "sigma", "reference_time"), ()),
    **{f"sigma_{name}": (f"{name}_sigma",) for name in NAME_UNITS},
    **{f"{vector}_{axis}": () for vector in ("direction", "reference", "end") for axis in AXIS_ROLES},
}


def quantity_of(name: str, dimension: int) -> str:
    """The quantity that a name, its own or a synonym, stands for."""
    if name == "subsidence":
        return f"u{axes_of(dimension)[-1]}"
    return SYNONYMS.get(name, name)
