"""The ready cases that come with the package: each is NAME.toml, or NAME_forward.toml with NAME_inverse.toml."""

import shlex
from importlib.resources import files
from itertools import takewhile
from pathlib import Path

from firedrake_visco.cases.source import named_files, read_source
from firedrake_visco.common.storage import write_whole, writing
from firedrake_visco.errors import InputError, suggest

_FOLDER = Path(str(files("firedrake_visco") / "examples"))


def descriptions() -> dict[str, str]:
    """Each example's name, and the first line of its case; of a pair, the forward one's."""
    paths = [path for path in sorted(_FOLDER.glob("*.toml")) if not path.stem.endswith("_inverse")]
    return {path.stem.removesuffix("_forward"): next(iter(_opening_comment(path)), "") for path in paths}


def copy_example(name: str, folder: Path, overwrite: bool) -> list[Path]:
    """Copy an example's files, and list them, with the case to start from last."""
    if name not in descriptions():
        raise InputError(f'There is no example "{name}". {suggest(name, descriptions())}')
    candidates = [_FOLDER / f"{name}{ending}.toml" for ending in ("_forward", "_inverse", "")]
    cases = [path for path in candidates if path.exists()]
    data_files = {path for path in _FOLDER.glob(f"{name}_*") if path.suffix != ".toml"}
    for case in cases:
        data_files.update(path for path in read_source(case).files() if path.is_file() and path not in cases)
    copies = {folder / path.name: path.read_text("utf-8") for path in [*sorted(data_files), *cases]}
    with writing(folder):
        for target, text in copies.items():
            if target.exists() and not overwrite and target.read_bytes() != text.encode():
                raise InputError(f"{target} exists and differs. Pass --overwrite, or choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    for target, text in copies.items():
        write_whole(target, [text])
    return list(copies)


def instructions(copies: list[Path]) -> str:
    """What was copied, which data are still to be fetched, and the command to go on with."""
    case = copies[-1]
    table = read_source(case).table
    lines = [f"Copied {', '.join(map(str, sorted(copies)))}."]
    missing = [str(path) for path in dict.fromkeys(named_files(table)) if not path.is_file()]
    if missing:
        lines.append(f"It needs data that do not come with it: {', '.join(missing)}. The case says:")
        lines += [f"  {line}".rstrip() for line in _opening_comment(case)]
    quoted = shlex.quote(str(case))
    if "optimize" in table:
        step = f"optimize {quoted}"
    elif any("observations" in part for part in (table, *table.get("experiments", ()))):
        step = f"invert {quoted}"
    elif "unknowns" in table:
        # A share suits every quantity that the sensors may report, as no one unit does.
        step = f"rehearse {quoted} --relative-noise 0.02"
    else:
        step = f"run {quoted}"
    return "\n".join([*lines, f"Next: visco {step} -o result"])


def _opening_comment(path: Path) -> list[str]:
    lines = takewhile(lambda line: line.startswith("#"), path.read_text("utf-8").splitlines())
    return [line.removeprefix("#").removeprefix(" ") for line in lines]
