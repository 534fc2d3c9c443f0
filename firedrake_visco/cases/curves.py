"""From a case's tables to relative permeabilities and capillary pressures, for the whole mesh or by region."""

import logging
from collections.abc import Callable
from typing import Any

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.errors import InputError
from firedrake_visco.files.data.eclipse import read_saturation_table
from firedrake_visco.models.flow.saturation_laws import Corey, Curve
from firedrake_visco.models.materials.properties import Regions

Curves = Corey | Curve | Regions | None

logger = logging.getLogger("firedrake_visco")


def of_flow(table: schema.Flow) -> tuple[Curves, Curves, Curves]:
    """The injected and the resident fluid's relative permeability, and the capillary pressure; each may be None."""
    capillary = _each(table.capillary_pressure, lambda curve: fv.Curve(**curve.given()))
    file = table.saturation_table
    if file is None:
        return None, None, capillary
    regions = file.region if isinstance(file.region, dict) else {"default": file.region}
    read = {name: _read(file, number) for name, number in regions.items()}
    found = [{name: curves[place] for name, curves in read.items()} for place in range(3)]
    injected, resident, of_file = (part["default"] if list(part) == ["default"] else Regions(part) for part in found)
    if capillary is None and any(curve.values.any() for curve in found[2].values()):
        capillary = of_file
    return injected, resident, capillary


def relative_permeability(
    table: object, of_file: Curves, values_of: Callable[[schema.Table], dict[str, Any]]
) -> Curves:
    """What a fluid's `table` states. To curves from a file it may only add hysteresis."""
    if table is None:
        return of_file
    if of_file is not None:
        given = table.given() if isinstance(table, schema.Table) else dict.fromkeys(["regions"])
        if set(given) != {"trapped"}:
            logger.warning("flow.saturation_table gives the relative permeabilities, so a fluid's own has no effect.")
        trapped = values_of(table)["trapped"] if isinstance(table, schema.Table) and "trapped" in given else None
        curves = of_file.values if isinstance(of_file, Regions) else of_file
        return _each(curves, lambda curve: fv.Curve(curve.saturation, curve.values, trapped=trapped))

    def law(table: schema.RelativePermeability) -> Corey | Curve:
        keys = set(table.given_except("trapped"))
        is_tabulated = "saturation" in keys or "values" in keys
        if is_tabulated and keys != {"saturation", "values"}:
            raise InputError(
                "relative_permeability is a Corey law, or saturation and values, or flow.saturation_table."
            )
        return (fv.Curve if is_tabulated else fv.Corey)(**values_of(table))

    return _each(table, law)


def _each(given: Any, build: Callable[[Any], Any]) -> Curves:
    if isinstance(given, dict):
        return Regions({name: build(item) for name, item in given.items()})
    return None if given is None else build(given)


def _read(file: schema.SaturationFile, region: int | None) -> tuple[Curve, Curve, Curve]:
    saturation, injected, resident, pressure = read_saturation_table(file.file, file.keyword, file.units, region)
    # SWOF lists the resident oil's pressure less the injected water's.
    capillary = fv.Curve(saturation, -pressure if file.keyword.upper() == "SWOF" else pressure)
    # Each curve is against its own fluid's saturation.
    return fv.Curve(saturation, injected), fv.Curve(1 - saturation[::-1], resident[::-1]), capillary
