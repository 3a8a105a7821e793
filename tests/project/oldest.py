"""Print pip constraints for the oldest versions that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    extras = (line for lines in project["optional-dependencies"].values() for line in lines)
    for line in (*project["dependencies"], *extras):
        if bound := re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line):
            print(f"{bound[1]}=={bound[2]}")
