"""Print the oldest versions that pyproject.toml allows, as requirements for pip.

They are those of the library and of the extras that users install, and what the tests need to run.
"""

import tomllib
from pathlib import Path

EXTRAS = ("plot", "crs", "cluster")
TEST_TOOLS = ("hypothesis", "pytest")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
requirements = list(project["dependencies"])
for extra in EXTRAS:
    requirements += extras[extra]
requirements += [line for line in extras["test"] if line.split(">=")[0] in TEST_TOOLS]
for requirement in requirements:
    name, floor = requirement.split(">=")
    print(f"{name}=={floor}")
