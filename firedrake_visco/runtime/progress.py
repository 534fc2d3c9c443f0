"""Progress bars on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

SECONDS_BETWEEN_LINES = 5


@contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int, str], None]]:
    """Gives a function that takes the count so far and a note. A log, or mpiexec's pipe, gets plain lines."""
    if shown and sys.stderr.isatty():
        columns = (title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), "{task.description}")
        with Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task("", total=total)
            yield lambda count, note: bar.update(task, completed=count, description=note)
        return
    last = time.monotonic()

    def log(count: int, note: str) -> None:
        nonlocal last
        if shown and time.monotonic() - last > SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            print(f"{title} {count}/{total} {note}", file=sys.stderr, flush=True)

    yield log
