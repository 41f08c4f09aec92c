"""Where the recipes' YAML files are."""

from pathlib import Path


def recipe_folder() -> Path:
    """Return `configs`, which a wheel holds inside the package and a checkout beside it."""
    package = Path(__file__).resolve().parent
    return (package if any(package.glob("configs/*.yaml")) else package.parent) / "configs"


def shipped_recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted(recipe_folder().glob("*.yaml"))}
