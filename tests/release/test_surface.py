"""What a release offered is still there. `python -m tests.release.test_surface` adds today's to the list."""

import inspect
import re
from pathlib import Path

import typer
from pydantic import BaseModel

import firedrake_visco as fv
from firedrake_visco.cases import schema
from firedrake_visco.cli.commands import app
from firedrake_visco.inverse.estimate import Estimate
from firedrake_visco.models.model import Model

RELEASED = Path(__file__).with_name("surface.txt")
MANUAL = "".join(path.read_text() for path in (Path(__file__).parents[2] / "docs").glob("*.md"))
PRIVATE = ("self", "is_grid", "interior", "places")


def call(name, function):
    """Its arguments in their order; a star marks where they become keywords."""
    parameters = [item for item in inspect.signature(function).parameters.values() if item.name not in PRIVATE]
    placed = [item.name for item in parameters if item.kind is item.POSITIONAL_OR_KEYWORD]
    return name, [*placed, "*", *(item.name for item in parameters if item.kind is item.KEYWORD_ONLY)]


def surface():
    for name, item in [*((name, getattr(fv, name)) for name in fv.__all__), ("estimate", Estimate), ("model", Model)]:
        if name in fv.__all__ and not name.endswith("Error"):
            yield call(name, item)
        for member, function in vars(item).items() if inspect.isclass(item) else ():
            if inspect.isfunction(function) and member[0] != "_" and re.search(rf"[`.]{member}\(", MANUAL):
                yield call(f"{name}.{member}", function)
    for name, command in typer.main.get_command(app).commands.items():
        yield f"visco {name}", ["*", *(flag for option in command.params for flag in option.opts if flag[0] == "-")]
    for name, table in vars(schema).items():
        if inspect.isclass(table) and issubclass(table, BaseModel) and table.model_fields:
            yield f"[{name}]", ["*", *table.model_fields]


def test_every_released_argument_flag_and_key_is_where_it_was():
    today = dict(surface())
    for line in RELEASED.read_text().splitlines():
        name, words = line.split(": ")
        placed = words.partition("*")[0].split()
        assert today[name][: len(placed)] == placed, name
        assert set(words.split()) <= set(today[name]), name


def test_every_public_name_flag_and_key_is_in_the_manual():
    words = {word for _, own in surface() for word in own}
    assert not [word for word in {*fv.__all__, *words} if word not in MANUAL]


if __name__ == "__main__":
    lines = [*RELEASED.read_text().splitlines(), *(f"{name}: {' '.join(words)}" for name, words in surface())]
    RELEASED.write_text("\n".join(dict.fromkeys(lines)) + "\n")
