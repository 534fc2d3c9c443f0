"""The classical laws by the names that case files and law files give them."""

from collections.abc import Mapping
from typing import Any

import torch

from firedrake_visco.materials.arguments import check_arguments
from firedrake_visco.materials.elastic import Anisotropic, Elastic, ElasticConstants
from firedrake_visco.materials.power_law import PowerLaw
from firedrake_visco.materials.series.law import InSeries
from firedrake_visco.materials.series.presets import PRESETS, mechanism_from, preset
from firedrake_visco.materials.viscoelastic import (
    Branch,
    Burgers,
    GeneralizedMaxwell,
    KelvinVoigt,
    Maxwell,
    StandardLinearSolid,
)

CLASSICAL: dict[str, Any] = {
    "elastic": Elastic,
    "anisotropic": Anisotropic,
    "maxwell": Maxwell,
    "generalized-maxwell": GeneralizedMaxwell,
    "standard-linear-solid": StandardLinearSolid,
    "kelvin-voigt": KelvinVoigt,
    "burgers": Burgers,
    "power-law": PowerLaw,
    "in-series": InSeries,
}


def classical_law(name: str, values: Mapping[str, Any]) -> torch.nn.Module:
    """Build a law or a preset from its arguments. Branches and mechanisms are given as mappings."""
    if name in PRESETS:
        return preset(name, **values)
    law = CLASSICAL[name]
    check_arguments(f'The law "{name}"', [law], values, () if law is Anisotropic else ElasticConstants.__annotations__)
    arguments = dict(values)
    if "branches" in values:
        arguments["branches"] = [Branch(**branch) for branch in values["branches"]]
    if "mechanisms" in values:
        arguments["mechanisms"] = [mechanism_from(table) for table in values["mechanisms"]]
    return law(**arguments)
