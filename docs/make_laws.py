"""The page laws.md, from what each law declares. `python -m docs.make_api` writes it."""

import inspect
from pathlib import Path

from firedrake_visco.models.materials.catalog import CLASSICAL
from firedrake_visco.models.materials.series.presets import ADDED_BY, MECHANISMS, PRESETS

PAGE = Path(__file__).with_name("laws.md")
OPENING = """# Laws and their keys

This page lists the classical laws that the key `law` of [`[material]`](case-files.md#material-and-materialsregion) can
name, with the keys that each of them takes. [Equations](equations.md#laws) defines the laws in full.

Besides the keys below, a law takes a pair of elastic constants. The exceptions are `anisotropic`, which takes none, and
`cam-clay`, which takes only a `shear_modulus`. Every key may vary in space, carry a unit and be an unknown. A key with
an empty default is required, and a key with the default "none" may be left out.

In the equations, σ and ε are the stress and the strain, and s and e are their deviators. K is the bulk modulus, G is
the shear modulus, and q is the von Mises stress. A prime marks a time derivative, and an index 0 marks a value at rest.

The command `python -m docs.make_api` writes this page from the laws' declarations.
"""
# What stands in a list, and so is no parameter of the law itself.
LISTS = {
    "generalized-maxwell": "List the branches as in `branches = [{ shear_modulus = 1e9, viscosity = 1e17 }]`.",
    "in-series": 'List the mechanisms as in `mechanisms = [{ kind = "creep", viscosity = 1e17 }]`.',
}


def entry(name, kind):
    """The first line of its docstring, a row for each parameter, and a sentence for each variable."""
    summary = inspect.getdoc(kind).partition("\n")[0]
    rows = []
    for key, parameter in kind.declared.items():
        default = {"required": "", None: "none"}.get(parameter.default, parameter.default)
        if key != "activation_energy" or name in CLASSICAL:
            rows.append(f"| `{key}` | {parameter.unit.replace('*', ' ')} | {default} | {parameter.help} |")
    table = ["\n".join(["| Key | Unit | Default | Meaning |", "|---|---|---|---|", *rows])] if rows else []
    variables = [
        f"Sensors can report its variable `{key}`, which is {variable.help[0].lower()}{variable.help[1:]}."
        for key, variable in kind.state_variables.items()
    ]
    return [f"### {name}", f"{summary} {LISTS.get(name, '')}".strip(), *table, *variables]


def page():
    blocks = [OPENING.strip(), "## Laws"]
    for name, kind in CLASSICAL.items():
        blocks += entry(name, kind)
    rows = [f"| `{name}` | {', '.join(f'[`{kind}`](#{kind})' for kind in kinds)} |" for name, kinds in PRESETS.items()]
    added = ", ".join(f"`{key}` adds `{kind}`" for key, kind in ADDED_BY.items())
    blocks += [
        "## Laws in series",
        "Each of these presets is a spring in series with one or two mechanisms. It takes the keys of its mechanisms "
        "directly in the law's own table.",
        "\n".join(["| `law` | Mechanisms |", "|---|---|", *rows]),
        f"Any preset gains a further mechanism if you give it that mechanism's keys: {added}. Each time-dependent "
        "mechanism also takes an [`activation_energy`](case-files.md#temperature). The mechanisms follow.",
    ]
    for name, kind in MECHANISMS.items():
        blocks += entry(name, kind)
    return "\n\n".join(blocks) + "\n"
