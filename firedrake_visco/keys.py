"""The dotted keys that name parameters, such as "material.viscosity"."""


def is_under(key: str, table: str) -> bool:
    """Whether `key` is `table`, or lies within it."""
    return f"{key}.".startswith(f"{table}.")


def is_weight(key: str) -> bool:
    """Whether a parameter belongs to a network, whose numbers mean nothing one by one."""
    return ".network." in key
