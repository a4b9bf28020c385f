"""Print pip constraints that pin each dependency to the oldest release pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if bound := re.match(r"([\w.-]+)(\[.*\])?>=([\d.]+)", requirement):
            print(f"{bound[1]}=={bound[3]}")
