"""Does what a page says, in the current folder. What can run in this process does, as imports take seconds."""

import io
import os
import re
import runpy
import subprocess
import sys
import tomllib
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

from pyadjoint import set_working_tape
from typer.testing import CliRunner

import firedrake_visco as fv
from firedrake_visco.cli.commands import app
from tests.manual.pages import CHECKOUT


class Reader:
    """Works in what looks like a clone after `make setup`, with `.venv/bin` on the path.

    Attributes:
        names: What a piece of a script may take for granted. A whole script, which imports the package, gets none.
        printed: The output of each command and script so far.
    """

    def __init__(self, request):
        self._request = request
        self.names = {"fv": fv}
        self.printed = []
        programs = Path(sys.executable).parent
        Path(".venv").symlink_to(programs.parent)
        for name in ("Makefile", "problems"):
            Path(name).symlink_to(CHECKOUT / name)
        os.environ["PATH"] = f"{programs}{os.pathsep}{os.environ['PATH']}"

    @property
    def downloads(self):
        """The folder of other people's measurements. Without it, the test is skipped."""
        return self._request.getfixturevalue("shared_data")

    def follow(self, step):
        if step.kind == "save":
            Path(step.name).write_text(step.text)
        elif step.kind == "case":
            name = f"case_{len(self.printed)}"
            Path(f"{name}.toml").write_text(step.text)
            action = "invert" if "observations" in tomllib.loads(step.text) else "run"
            self.printed.append(_typed(f"visco {action} {name}.toml -o {name}"))
        elif step.kind == "script":
            names = {"__name__": "__main__"} if "import firedrake_visco" in step.text else self.names
            self.printed.append(_output_of(lambda: exec(step.text, names)))
        else:
            self.printed.append(_typed(step.text))


def _typed(line):
    command, _, target = line.partition(" > ")
    if re.search(r"[|&;<>]", command):
        return _in_a_shell(line)
    program, *arguments = _in_a_shell(rf"printf '%s\0' {command}").split("\0")[:-1]
    if Path(program).name == "visco":
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, f"{line}\n{result.output}"
        printed = result.stdout
    elif Path(program).name == "python" and arguments[0].endswith(".py"):
        with patch.multiple(sys, argv=arguments, path=[str(Path(arguments[0]).parent), *sys.path]):
            printed = _output_of(lambda: runpy.run_path(arguments[0], run_name="__main__"))
    else:
        # The environment that the tests run in is not to be set up again under them.
        return _in_a_shell(re.sub("^make ", "make --old-file=setup ", line))
    if target:
        Path(target).write_text(printed)
    return printed


def _in_a_shell(line):
    done = subprocess.run(["bash", "-euc", line], capture_output=True, text=True, env=os.environ, check=False)
    assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
    return done.stdout


def _output_of(script):
    with set_working_tape(), redirect_stdout(io.StringIO()) as output:
        script()
    return output.getvalue()
