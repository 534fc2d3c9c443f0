"""The dotted keys that name parameters, such as "material.viscosity"."""


def is_under(key: str, table: str) -> bool:
    """Whether `key` is `table`, or lies within it."""
    return key == table or key.startswith(f"{table}.")


def is_load(key: str) -> bool:
    """Whether a parameter drives a model, as opposed to describing its rock, its fluids or its wells' walls."""
    if key.endswith((".skin", ".resistance")):
        return False
    return any(is_under(key, table) for table in ("boundary", "pressure", "wells", "model.body_force"))


def is_weight(key: str) -> bool:
    """Whether a parameter belongs to a network, whose numbers mean nothing one by one."""
    table, *path = key.split(".")
    # A region may have any name.
    within_law = {"material": path, "materials": path[1:]}.get(table, [])
    return "network" in within_law[:-1]


def law_of(key: str) -> str:
    """The key of the law that a parameter belongs to: "material", or one such as "materials.salt"."""
    return ".".join(key.split(".")[: 2 if is_under(key, "materials") else 1])
