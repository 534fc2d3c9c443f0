"""Checks a table of values against the constructors that are to take them."""

from collections.abc import Collection, Mapping, Sequence
from inspect import Parameter, signature
from typing import Any

from firedrake_visco.errors import InputError, suggest


def check_arguments(
    subject: str, kinds: Sequence[Any], values: Mapping[str, Any], others: Collection[str] = ()
) -> None:
    """Refuse a key that is no argument of any of the `kinds`, nor among the `others`; and the lack of a needed one."""
    known = set(others)
    required = set()
    for kind in kinds:
        for argument in signature(kind).parameters.values():
            if argument.kind is Parameter.VAR_KEYWORD:
                continue
            known.add(argument.name)
            if argument.default is Parameter.empty:
                required.add(argument.name)
    unexpected = sorted(set(values) - known)
    if unexpected:
        raise InputError(f"{subject} takes no {unexpected[0]}. {suggest(unexpected[0], known)}")
    missing = sorted(required - set(values))
    if missing:
        raise InputError(f"{subject} needs {missing[0]}. Add it.")
