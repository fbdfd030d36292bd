"""Print, as a requirements file, the lowest version that pyproject.toml allows of each package that users install.

torch is left out: its builds differ by machine, and take gigabytes.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [packages for name, packages in project["optional-dependencies"].items() if name not in ("test", "dev")]
for requirement in (each for packages in [project["dependencies"], *extras] for each in packages):
    name, lowest = re.split(">=|,", requirement)[:2]
    if name != "torch":
        print(f"{name}=={lowest}")
