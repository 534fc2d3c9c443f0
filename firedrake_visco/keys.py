"""The dotted keys that name parameters, such as "material.viscosity"."""


def is_under(key: str, table: str) -> bool:
    """Whether `key` is `table`, or lies within it."""
    return f"{key}.".startswith(f"{table}.")


def is_load(key: str) -> bool:
    """Whether a parameter drives a model, as opposed to describing its rock, its fluids or its wells' walls."""
    is_cause = any(is_under(key, table) for table in ("boundary", "pressure", "wells", "model.body_force"))
    return is_cause and not key.endswith((".skin", ".resistance"))


def is_weight(key: str) -> bool:
    """Whether a parameter belongs to a network, whose numbers mean nothing one by one."""
    return ".network." in key
