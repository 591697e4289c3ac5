"""Print a pin for the lowest version of each dependency that pyproject.toml allows."""

import tomllib
from pathlib import Path

#: NumPy 1.26.0 cannot open the fixtures that NumPy 2 pickled, and SciPy 1.11.0 was withdrawn.
FIRST_USABLE = {"numpy==1.26": "numpy==1.26.1", "scipy==1.11": "scipy==1.11.1"}

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["plot"]:
    name, version = requirement.split(">=")
    pin = f"{name}=={version}"
    print(FIRST_USABLE.get(pin, pin))
