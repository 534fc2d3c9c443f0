"""Every command and script of the manual is run, page by page in a new folder. A new block needs no entry here.

If it needs a file of the reader's own, add that to `own_files.py`. If it cannot run in a test, add it to `NOT_RUN`.
"""

import os
import re
import shlex
from pathlib import Path

import pytest
import typer

from firedrake_visco.cli.commands import app
from tests.cli.test_commands import result_in
from tests.manual import outcomes, own_files
from tests.manual.pages import PAGES, quoted_in, steps_of
from tests.manual.reader import Reader

# How each such command begins, and why it is left out.
NOT_RUN = {
    "make setup": "It builds the stack that the tests run on.",
    "export CUDA=1": "It chooses the stack for `make setup`.",
    "make test": "It starts the tests.",
    ".venv/bin/pytest": "It starts a part of `make test`.",
    "micromamba (create|activate)|export TFELHOME": "They install MFront. The tests keep one in the user's cache.",
}
# These would take many minutes, so they get an argument that ends their search after a few iterations.
SHORTENED = {".venv/bin/mpiexec -n 2 .venv/bin/python problems/whole_stack.py": "3"}


def steps_to_run(page):
    left_out = re.compile("|".join(NOT_RUN))
    kept = [step for step in steps_of(page) if not (step.kind == "command" and left_out.match(step.text))]
    return [
        step._replace(text=f"{step.text} {SHORTENED[step.text]}") if step.text in SHORTENED else step for step in kept
    ]


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page, path in PAGES.items() if "```" in path.read_text()])
def test_a_page_can_be_followed_to_its_end(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    reader = Reader(request)
    name = page.lower().replace("-", "_")
    if hasattr(own_files, name):
        getattr(own_files, name)(reader)
    for step in steps_to_run(page):
        reader.follow(step)
    for report in Path().rglob("report.html"):
        assert "could not be drawn" not in report.read_text(), report
        assert result_in(report.parent).get("converged", True), report
    if hasattr(outcomes, name):
        getattr(outcomes, name)("\n".join(reader.printed))


@pytest.mark.long
def test_all_that_is_left_out_is_still_in_the_manual():
    commands = [step.text for page in PAGES for step in steps_of(page) if step.kind == "command"]
    assert [start for start in NOT_RUN | SHORTENED if not any(re.match(start, line) for line in commands)] == []


def test_the_prose_names_only_commands_and_flags_that_exist():
    """Most of those cannot be run, as they stand for any case: `visco check CASE --quick`."""
    commands = typer.main.get_command(app).commands
    lines = [line for page in PAGES for line in quoted_in(page) if re.match(r"(\.venv/bin/)?visco [a-z]", line)]
    assert lines
    for line in lines:
        _, name, *words = shlex.split(line)
        assert name in commands, line
        flags = {flag for parameter in commands[name].params for flag in parameter.opts} | {"--help"}
        assert {word for word in words if word.startswith("-")} <= flags, line
