"""Prints the lowest version of each dependency, as pins for pip."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    extras = (project["optional-dependencies"][name] for name in ("jax", "dask", "hdf5", "parquet"))
    print(
        *(one.replace(">=", "==") for group in (project["dependencies"], *extras) for one in group)
    )
