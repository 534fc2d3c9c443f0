"""Makes this checkout's thin `.venv`, on an active Firedrake or else on the stack from `build.sh`."""

import fcntl
import json
import os
import re
import shlex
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
    stack = stack_folder(cuda)
    stack_python = stack / "venv" / "bin" / "python3"
    # A build for CUDA never borrows an active Firedrake.
    active = None if cuda else active_firedrake()
    base = active or stack_python
    variables = {"OMP_NUM_THREADS": "1"}
    if base == stack_python:
        run("bash", CHECKOUT / "stack" / "build.sh", stack)
        add_requirements_to_stack(stack)
        variables["PETSC_DIR"] = str(stack / "petsc")
        variables["PETSC_ARCH"] = ""
        # Compiled kernels are kept by their content, so all checkouts can share them.
        variables["FIREDRAKE_CACHE_DIR"] = str(stack / "kernels")
        if cuda:
            # PETSc stops if it finds that MPI cannot read a GPU's memory, unless it is told so.
            variables["PETSC_OPTIONS"] = "-use_gpu_aware_mpi 0"
    else:
        variables |= {name: os.environ[name] for name in ("PETSC_DIR", "PETSC_ARCH") if name in os.environ}

    sources = [(CHECKOUT / name).read_text() for name in ("setup.cfg", "stack/environment.py")]
    state = json.dumps([str(CHECKOUT), str(base), variables, sources])
    stamp = VENV / "ready"
    if not stamp.exists() or stamp.read_text() != state:
        print(f"Setting up .venv on {base.parent.parent}", flush=True)
        stamp.unlink(missing_ok=True)
        make_venv(base, variables)
        stamp.write_text(state)


def stack_folder(cuda: bool) -> Path:
    """The one that `STACK` names, or else one in the user's cache for this release of Firedrake."""
    if os.environ.get("STACK"):
        return Path(os.environ["STACK"]).resolve()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    name = f"stack-{FIREDRAKE[0]}.{FIREDRAKE[1]}"
    if cuda:
        name += "-cuda"
    return (cache / "firedrake-visco" / name).resolve()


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


def add_requirements_to_stack(stack: Path) -> None:
    """Keep the dependencies in the stack, so that the next checkout has nothing to download."""
    stamp = stack / "requirements.done"
    wanted = "\n".join(requirements())
    with (stack / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not stamp.exists() or stamp.read_text() != wanted:
            print("Installing the dependencies into the stack", flush=True)
            pip_install(stack / "venv" / "bin" / "python3", *requirements())
            stamp.write_text(wanted)


def make_venv(base: Path, variables: dict[str, str]) -> None:
    """An environment that borrows the packages of the interpreter `base`, and sets `variables` as it starts."""
    record = VENV / "base-python"
    if not record.exists() or record.read_text() != str(base):
        run(base, "-m", "venv", "--clear", "--without-pip", VENV)
        record.write_text(str(base))

    # Python runs the imports in a .pth file as it starts, before any library reads the environment.
    lines = [f"import os; os.environ.setdefault({name!r}, {value!r})" for name, value in variables.items()]
    lines += [f"import site; site.addsitedir({folder!r})" for folder in site_folders(base)]
    (Path(site_folders(PYTHON)[0]) / "stack.pth").write_text("\n".join(lines) + "\n")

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
    for tool, command in commands.items():
        launcher = folder / tool
        # Any other file is the tool itself, which pip put here because the base lacks it.
        if not launcher.exists() or launcher.read_bytes().startswith(header.encode()):
            launcher.write_text(f'{header} {command} "$@"\n')
            launcher.chmod(0o755)


def site_folders(python: Path) -> list[str]:
    query = "import site; print(*site.getsitepackages(), sep='\\n')"
    return subprocess.check_output([python, "-c", query], text=True).splitlines()


def pip_install(python: Path, *arguments: str) -> None:
    run(python, "-m", "pip", "install", "--disable-pip-version-check", *arguments, quiet=True)


def run(*command: str | Path, quiet: bool = False) -> None:
    """A quiet command's errors are shown only if it fails."""
    result = subprocess.run(command, capture_output=quiet, text=True, check=False)
    if result.returncode:
        print(result.stderr or "", file=sys.stderr)
        sys.exit("Set-up stopped. Mend the cause shown above, and run make again.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("\nSet-up was interrupted. Run make again to go on from there.")
