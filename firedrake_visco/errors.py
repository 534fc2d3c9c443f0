"""The two ways a run can fail, and the wording they share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """A `ValueError`: the input is wrong. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     fv.History([0, 1, 2], [0, 1])
        ... except fv.InputError as error:
        ...     print(error)
        A history has 3 times and 2 values. Pair them up.
    """


class SolverError(RuntimeError):
    """A `RuntimeError`: the input is valid, but the equations could not be solved.

    Attributes:
        result: Only when `Simulation.run` raises it: the result of the part of the run that was done.

    Example:
        >>> issubclass(fv.SolverError, RuntimeError), issubclass(fv.SolverError, fv.InputError)
        (True, False)
    """


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the likeliest one meant, then all of them."""
    names = sorted(known)
    closest = get_close_matches(name, names, n=1)
    guess = f'Did you mean "{closest[0]}"? ' if closest else ""
    return f"{guess}It has: {', '.join(names) or 'none'}."


def list_briefly(items: Sequence[object], limit: int) -> str:
    """The first `limit` items for a message, and dots if there are more."""
    shown = ", ".join(str(item) for item in items[:limit])
    return f"{shown}, ..." if len(items) > limit else shown


def check_every(every: int | None) -> None:
    """Refuse an `every`, the number of steps between written times, that is below one."""
    if every is not None and every < 1:
        raise InputError(f"every is {every}. Give a positive number of steps.")
