"""Print, as pip constraints, the lowest version of each package that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in requirements:
        if found := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)[^;]*(;.*)?", requirement):
            print(f"{found[1]}=={found[2]}{found[3] or ''}")
