"""Print, as a requirements file, the lowest version that pyproject.toml allows of all that users and the tests need."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [packages for name, packages in project["optional-dependencies"].items() if name not in ("docs", "dev")]
for requirement in (each for packages in [project["dependencies"], *extras] for each in packages):
    if not requirement.startswith(f"{project['name']}["):
        print("==".join(re.split(">=|,", requirement)[:2]))
