"""The two ways a run can fail, and the wording they share."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The input is wrong. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """The input is valid, but the equations could not be solved."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the likeliest one meant, then all of them."""
    names = sorted(known)
    closest = get_close_matches(name, names, n=1)
    guess = f'Did you mean "{closest[0]}"? ' if closest else ""
    return f"{guess}It has: {', '.join(names) or 'none'}."


def check_every(every: int) -> None:
    """Refuse a spacing of the written times that counts no steps."""
    if every < 1:
        raise InputError(f"every is {every}. Give a positive number of steps.")
