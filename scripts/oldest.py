"""Print requirements that hold every dependency at its lower bound in pyproject.toml.

The tools that only the tests need follow without a version, so that pip finds ones that fit.
"""

import re
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
LINTERS = {"import-linter", "mypy", "ruff"}


def name_of(requirement: str) -> str:
    return re.split(r"[=<>\[]", requirement)[0].lower()


def requirements() -> list[str]:
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    del project["optional-dependencies"]["dolfinx"]  # install.sh brings one build or the other
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    ours = {
        name_of(line): line.replace(">=", "==")
        for line in (*project["dependencies"], *extras)
        if name_of(line) != project["name"]
    }
    lines = (CHECKOUT / "requirements-dev.txt").read_text().splitlines()
    tools = {name_of(line) for line in lines if not line.startswith("#")}
    return [*ours.values(), *sorted(tools - set(ours) - LINTERS)]


if __name__ == "__main__":
    print("\n".join(requirements()))
