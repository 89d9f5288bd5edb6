"""Prints the lowest version of each dependency, as pins for pip."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    names = "jax", "dask", "hdf5", "parquet", "sklearn"
    extras = (project["optional-dependencies"][name] for name in names)
    print(
        *(one.replace(">=", "==") for group in (project["dependencies"], *extras) for one in group)
    )
