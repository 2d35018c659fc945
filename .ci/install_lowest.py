"""Install each dependency at the floor that pyproject.toml gives it."""

import subprocess
import sys
import tomllib
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1] / "pyproject.toml"


def pins() -> list[str]:
    """Each dependency, with ``==`` in place of its ``>=``."""
    requirements = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]["dependencies"]
    if without_floor := [name for name in requirements if ">=" not in name]:
        sys.exit(f"Give {', '.join(without_floor)} a floor in pyproject.toml, as name>=version.")
    return [requirement.replace(">=", "==") for requirement in requirements]


if __name__ == "__main__":
    # A floor with no wheel would need a compiler on the user's machine.
    install = [sys.executable, "-m", "pip", "install", "--only-binary=:all:", "--no-compile"]
    sys.exit(subprocess.run([*install, *pins()]).returncode)
