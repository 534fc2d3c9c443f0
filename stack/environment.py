"""Makes this checkout's thin `.venv`, on an active Firedrake or else on the stack from `build.sh`."""

# The system's Python runs this file, and may be as old as 3.9.
from __future__ import annotations

import fcntl
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from configparser import ConfigParser
from importlib import metadata
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
VENV = CHECKOUT / ".venv"
PYTHON = VENV / "bin" / "python"
FIREDRAKE = (2026, 10)


def main() -> None:
    """Set up what is missing or out of date."""
    cuda = os.environ.get("CUDA") == "1"
    chosen = os.environ.get("STACK_FROM")
    route = chosen or default_route(cuda)
    stack = stack_folder(route, cuda)
    stack_python = stack / "venv" / "bin" / "python3"
    # Whoever asks for a kind of stack does not want an active Firedrake instead.
    active = None if cuda or chosen else active_firedrake()
    base = active or stack_python
    variables = {"OMP_NUM_THREADS": "1"}
    if base == stack_python:
        run("bash", CHECKOUT / "stack" / "build.sh", stack, STACK_FROM=route, PATH=system_path())
        complete_stack(stack, stack_startup(stack, route, cuda))
    else:
        variables |= {name: os.environ[name] for name in ("PETSC_DIR", "PETSC_ARCH") if name in os.environ}

    sources = [(CHECKOUT / name).read_text() for name in ("setup.cfg", "stack/environment.py")]
    state = json.dumps([str(CHECKOUT), str(base), find_mpiexec(base), variables, sources])
    stamp = VENV / "ready"
    if not stamp.exists() or stamp.read_text() != state:
        print(f"Setting up .venv on {base.parent.parent}", flush=True)
        stamp.unlink(missing_ok=True)
        make_venv(base, variables)
        stamp.write_text(state)


def default_route(cuda: bool) -> str:
    """The route of a stack that is there already, or else conda-forge wherever it can be had."""
    if cuda:
        return "source"
    source = stack_folder("source", cuda)
    conda = stack_folder("conda", cuda)
    # A folder that `STACK` names must go on as it began. In the cache, half a build from source is not worth the wait.
    stamp = "system.done" if source == conda else "firedrake.done"
    if (source / stamp).exists() and not (source / "conda.done").exists():
        return "source"
    has_manager = sys.platform == "linux" and any(map(shutil.which, ("micromamba", "mamba", "conda")))
    return "conda" if has_manager or (conda / "conda.done").exists() else "source"


def stack_folder(route: str, cuda: bool) -> Path:
    """The one that `STACK` names, or else one in the user's cache for this release of Firedrake."""
    if os.environ.get("STACK"):
        return Path(os.environ["STACK"]).resolve()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    name = f"stack-{FIREDRAKE[0]}.{FIREDRAKE[1]}"
    if cuda:
        name += "-cuda"
    elif route == "conda":
        name += "-conda"
    return (cache / "firedrake-visco" / name).resolve()


def stack_startup(stack: Path, route: str, cuda: bool) -> list[str]:
    """The lines of a .pth file that do for the stack what activating it would."""
    variables = {
        "OMP_NUM_THREADS": "1",
        "PETSC_DIR": str(stack / ("venv" if route == "conda" else "petsc")),
        "PETSC_ARCH": "",
        # Compiled kernels are kept by their content, so all checkouts can share them.
        "FIREDRAKE_CACHE_DIR": str(stack / "kernels"),
    }
    if cuda:
        # PETSc stops if it finds that MPI cannot read a GPU's memory, unless it is told so.
        variables["PETSC_OPTIONS"] = "-use_gpu_aware_mpi 0"
    if route != "conda":
        return default_lines(variables)
    # Firedrake does not know conda's long names for the compilers, and would leave out their flags.
    variables |= {"OMPI_CC": "gcc", "OMPI_CXX": "g++"}
    # Looking for this transport adds a second to every start. Debian's Open MPI leaves it out too.
    variables["OMPI_MCA_btl"] = "^ofi"
    first = f"{stack / 'commands'}:"
    path = f"{first!r} + os.environ.get('PATH', os.defpath).replace({first!r}, '')"
    return [*default_lines(variables), f"import os; os.environ['PATH'] = {path}"]


def default_lines(variables: dict[str, str]) -> list[str]:
    """Python runs the imports in a .pth file as it starts, before any library reads the environment."""
    return [f"import os; os.environ.setdefault({name!r}, {value!r})" for name, value in variables.items()]


def active_firedrake() -> Path | None:
    """The interpreter whose Firedrake this one sees, if there is one."""
    record = Path(sys.prefix) / "base-python"
    if record.exists():  # a thin environment only borrows it
        base = Path(record.read_text())
        return base if base.exists() else None
    try:
        version = metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return None
    release = tuple(int(number) for number in re.findall(r"\d+", version)[:2])
    if release != FIREDRAKE:
        sys.exit(f"The active Firedrake is {version}, not {FIREDRAKE[0]}.{FIREDRAKE[1]}. Change or deactivate it.")
    return Path(sys.executable).parent.resolve() / Path(sys.executable).name


def requirements() -> list[str]:
    """What the package and its tests need, from `setup.cfg`."""
    settings = ConfigParser()
    settings.read(CHECKOUT / "setup.cfg")
    listed = settings["options"]["install_requires"] + settings["options.extras_require"]["test"]
    return ["setuptools>=70.1", *(line for line in listed.splitlines() if line)]


def complete_stack(stack: Path, startup: list[str]) -> None:
    """Keep the dependencies and the settings in the stack, so that every environment on it has them."""
    python = stack / "venv" / "bin" / "python3"
    stamp = stack / "requirements.done"
    wanted = "\n".join(requirements())
    with (stack / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        write_startup(python, startup)
        if not stamp.exists() or stamp.read_text() != wanted:
            print("Installing the dependencies into the stack", flush=True)
            pip_install(python, *requirements())
            stamp.write_text(wanted)


def write_startup(python: Path, lines: list[str]) -> None:
    """The file is put in place whole, because another checkout may start that interpreter at any moment."""
    path = Path(site_folders(python)[0]) / "stack.pth"
    draft = path.with_suffix(".draft")
    draft.write_text("\n".join(lines) + "\n")
    draft.replace(path)


def make_venv(base: Path, variables: dict[str, str]) -> None:
    """An environment that borrows the packages of the interpreter `base`, and sets `variables` as it starts."""
    record = VENV / "base-python"
    if not record.exists() or record.read_text() != str(base):
        run(base, "-m", "venv", "--clear", "--without-pip", VENV)
        record.write_text(str(base))

    borrowing = [f"import site; site.addsitedir({folder!r})" for folder in site_folders(base)]
    write_startup(PYTHON, default_lines(variables) + borrowing)

    pip_install(PYTHON, *requirements())
    pip_install(PYTHON, "--no-deps", "--no-build-isolation", "--editable", str(CHECKOUT))
    # As pip does for other packages. Where Python may not write bytecode, each run would spend a second on it.
    run(PYTHON, "-m", "compileall", "-q", CHECKOUT / "firedrake_visco", CHECKOUT / "tsfc_kernels")
    write_launchers(VENV / "bin", base)


def write_launchers(folder: Path, base: Path) -> None:
    """The base's own commands would start its interpreter, which does not see this checkout."""
    python = '"$(dirname "$0")/python"'
    header = "#!/bin/sh\nexec"
    commands = {
        "pytest": f"{python} -m pytest",
        "mypy": f"{python} -m mypy",
        "lint-imports": f"{python} -c 'from importlinter.cli import lint_imports_command as run; run()'",
        # This module runs the `ruff` beside its interpreter, which in `folder` is the launcher itself.
        "ruff": f"{shlex.quote(str(base))} -m ruff",
    }
    if mpiexec := find_mpiexec(base):
        commands["mpiexec"] = shlex.quote(mpiexec)
    for tool, command in commands.items():
        launcher = folder / tool
        # Any other file is the tool itself, which pip put here because the base lacks it.
        if not launcher.exists() or launcher.read_bytes().startswith(header.encode()):
            launcher.write_text(f'{header} {command} "$@"\n')
            launcher.chmod(0o755)


def find_mpiexec(base: Path) -> str | None:
    """That of the base's own MPI, if it has one, or else the system's."""
    return shutil.which("mpiexec", path=f"{base.parent}:{system_path()}")


def system_path() -> str:
    """The path without what an active thin environment adds: its launchers, and the commands of conda's stack."""
    kept = []
    for folder in os.get_exec_path():
        # Unlike `Path.exists`, this does not fail on a folder that the user may not read.
        if not any(os.access(Path(folder).parent / sign, os.F_OK) for sign in ("base-python", "conda.done")):
            kept.append(str(Path(folder).absolute()))
    return ":".join(kept)


def site_folders(python: Path) -> list[str]:
    query = "import site; print(*site.getsitepackages(), sep='\\n')"
    return subprocess.check_output([python, "-c", query], text=True).splitlines()


def pip_install(python: Path, *arguments: str) -> None:
    run(python, "-m", "pip", "install", "--disable-pip-version-check", *arguments, quiet=True)


def run(*command: str | Path, quiet: bool = False, **variables: str) -> None:
    """A quiet command's errors are shown only if it fails."""
    # To pip, conda's environment is no virtual one, and it would count the packages in the user's home as installed.
    variables |= {"PYTHONNOUSERSITE": "1", "PIP_REQUIRE_VIRTUALENV": "0"}
    result = subprocess.run(command, env=os.environ | variables, capture_output=quiet, text=True, check=False)
    if result.returncode:
        print(result.stderr or "", file=sys.stderr)
        sys.exit("Set-up stopped. Mend the cause shown above, and run make again.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("\nSet-up was interrupted. Run make again to go on from there.")
