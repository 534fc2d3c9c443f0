"""The ready cases that come with the package."""

from importlib.resources import files
from pathlib import Path

from firedrake_visco.errors import InputError, suggest
from firedrake_visco.storage import write_whole, writing

_FOLDER = Path(str(files("firedrake_visco") / "examples"))


def descriptions() -> dict[str, str]:
    """Each example's name, and the first line of its forward case."""
    paths = sorted(_FOLDER.glob("*_forward.toml"))
    return {path.name.removesuffix("_forward.toml"): path.read_text().partition("\n")[0].lstrip("# ") for path in paths}


def copy_example(name: str, folder: Path, overwrite: bool) -> list[Path]:
    """Copy an example's files, and list them."""
    if name not in descriptions():
        raise InputError(f'There is no example "{name}". {suggest(name, descriptions())}')
    copies = {folder / path.name: path.read_text() for path in sorted(_FOLDER.glob(f"{name}_*"))}
    with writing(folder):
        for target, text in copies.items():
            if target.exists() and not overwrite and target.read_bytes() != text.encode():
                raise InputError(f"{target} exists and differs. Pass --overwrite, or choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    for target, text in copies.items():
        write_whole(target, [text])
    return list(copies)
