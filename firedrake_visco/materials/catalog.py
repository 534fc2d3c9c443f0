"""The classical laws by the names that case files and law files give them."""

from collections.abc import Mapping
from inspect import Parameter, signature
from typing import Any

import torch

from firedrake_visco.errors import InputError, suggest
from firedrake_visco.materials.elastic import Anisotropic, Elastic, ElasticConstants
from firedrake_visco.materials.power_law import PowerLaw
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
}


def classical_law(name: str, values: Mapping[str, Any]) -> torch.nn.Module:
    """Build a law from its constructor's arguments. Branches are given as mappings."""
    law = CLASSICAL[name]
    known: set[str] = set()
    required: set[str] = set()
    for argument in signature(law).parameters.values():
        if argument.kind is Parameter.VAR_KEYWORD:
            known.update(ElasticConstants.__annotations__)
            continue
        known.add(argument.name)
        if argument.default is Parameter.empty:
            required.add(argument.name)

    unexpected = sorted(set(values) - known)
    if unexpected:
        raise InputError(f'The law "{name}" takes no {unexpected[0]}. {suggest(unexpected[0], known)}')
    missing = sorted(required - set(values))
    if missing:
        raise InputError(f'The law "{name}" needs {missing[0]}. Add it.')

    arguments = dict(values)
    if "branches" in values:
        arguments["branches"] = [Branch(**branch) for branch in values["branches"]]
    return law(**arguments)
