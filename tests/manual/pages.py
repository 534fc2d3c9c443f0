"""Takes from each page of the manual what its reader would save, type and run."""

import re
import tomllib
from pathlib import Path
from typing import NamedTuple

CHECKOUT = Path(__file__).parents[2]
PAGES = {path.stem: path for path in [CHECKOUT / "README.md", *sorted((CHECKOUT / "docs").glob("*.md"))]}
LANGUAGES = ("sh", "python", "toml", "text", "xml")
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
# The paragraph before a block names its file in the words: ... as `site.toml`.
FILE_NAME = re.compile(r"(?<!such )\bas\s+`([\w-]+\.\w+)`")


class Step(NamedTuple):
    """Its `kind` is "save", with the file's `name`; "command"; "script"; or "case", for a whole case file."""

    kind: str
    text: str
    name: str = ""


def steps_of(page):
    """In the order of the page. Last comes what only the prose says to do with a saved file."""
    steps = []
    text = PAGES[page].read_text()
    for block in BLOCK.finditer(text):
        indent, language, content = block.groups()
        assert language in LANGUAGES, f"{page} has a block of {language or 'no language'}. Use one of {LANGUAGES}."
        content = re.sub(f"^{indent}", "", content, flags=re.MULTILINE)
        paragraph = text[: block.start()].rstrip().rpartition("\n\n")[2]
        if language == "sh":
            steps += [Step("command", line) for line in _commands_in(content)]
        elif names := FILE_NAME.findall(paragraph):
            steps.append(Step("save", content, names[-1]))
        elif language == "python":
            steps.append(Step("script", content))
        elif language == "toml" and _is_whole_case(content):
            steps.append(Step("case", content))
    for saved in [step for step in steps if step.kind == "save"]:
        typed = [step.text for step in steps if step.kind == "command" and saved.name in step.text]
        mentioned = [line for line in quoted_in(page) if saved.name in line.split()[1:] and line not in typed]
        steps += [Step("command", line) for line in mentioned]
        if saved.name.endswith(".toml") and not typed + mentioned and _is_whole_case(saved.text):
            steps.append(Step("case", saved.text))
    return steps


def quoted_in(page):
    """All that its prose and its tables set as code."""
    prose = BLOCK.sub("", PAGES[page].read_text())
    return [" ".join(code.split()) for code in re.findall(r"`([^`]+)`", prose)]


def _commands_in(block):
    lines = (re.sub(r"(^|\s)#.*", "", line).strip() for line in block.replace("\\\n", "").splitlines())
    return [line for line in lines if line]


def _is_whole_case(block):
    keys = set(tomllib.loads(block))
    return "base" in keys or ("mesh" in keys and bool(keys & {"material", "flow"}))
