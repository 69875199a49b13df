"""The package's public names, by the page of the reference that has them. They are read without importing anything."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "src" / "nmar_jax"

# A name goes on the page of the layer that defines it.
PAGES = {
    "Surveys and files": ["data", "storage"],
    "Models and links": ["models", "core"],
    "Fits and results": ["inference", "replicate", "report"],
    "Studies": ["studies", "scenarios"],
    "Plots": ["plot"],
    "Functional core": ["functional"],
    "Errors and warnings": ["errors"],
}


def _statements(path: Path) -> list[ast.stmt]:
    return ast.parse(path.read_text(encoding="utf-8")).body


def _exports(submodule: str) -> list[str]:
    path = PACKAGE / submodule / "__init__.py" if (PACKAGE / submodule).is_dir() else PACKAGE / f"{submodule}.py"
    assignments = [line for line in _statements(path) if isinstance(line, ast.Assign)]
    return next(ast.literal_eval(line.value) for line in assignments if ast.unparse(line.targets[0]) == "__all__")


def public_names() -> dict[str, list[str]]:
    """Return each page's names, such as `Fit` and `plot.forest`, in alphabetical order."""
    page_of = {layer: title for title, layers in PAGES.items() for layer in layers}
    pages: dict[str, list[str]] = {title: [] for title in PAGES}
    for line in _statements(PACKAGE / "__init__.pyi"):
        for alias in line.names if isinstance(line, ast.ImportFrom) else []:
            if line.module:
                pages[page_of[line.module.split(".")[0]]].append(alias.name)
            else:
                pages[page_of[alias.name]] += [f"{alias.name}.{name}" for name in _exports(alias.name)]
    return {title: sorted(names, key=lambda name: ("." in name, name.lower())) for title, names in pages.items()}
