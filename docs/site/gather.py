"""Gather the site's pages in build/pages: those of docs/, the README, the examples and the generated reference."""

import ast
import json
import re
import shutil
import sys
from pathlib import Path

import griffe
from public_names import PACKAGE, public_names

ROOT = Path(__file__).parents[2]
TARGET = ROOT / "build" / "pages"

# Users read a result's fields and never construct one. For any other class, the fields are the documented arguments.
AS_RESULT = {"merge_init_into_class": False, "show_if_no_docstring": True}

# `mean`, `total` and the others leave their common arguments to the docstring of a class that is not public.
SHARED_ARGUMENTS = """
## Arguments of every estimand

::: nmar_jax.inference.estimands.base.Estimands
    options: {members: false, inherited_members: false, show_root_heading: false, show_root_toc_entry: false}
"""


def written_pages() -> dict[str, str]:
    """Return the README and the pages of docs/, with their links as the site needs them."""
    pages = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "docs").glob("*.md")}
    for name, source in (("index.md", "README.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        pages[name] = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
    example = re.compile(r"\]\((?:\.\./)?examples/(\w+)\.py\)")
    return {name: example.sub(r"](examples.md#\1py)", text) for name, text in pages.items()}


def examples_page() -> str:
    page = "# Examples\n\nRun one as `python examples/wages.py`. Those on real data need the `examples` extra.\n"
    for path in sorted((ROOT / "examples").glob("*.py")):
        source = path.read_text(encoding="utf-8")
        module = ast.parse(source)
        code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
        page += f"\n## `{path.name}`\n\n{ast.get_docstring(module)}\n\n```python\n{code}\n```\n"
    return page


def is_result(member: griffe.Alias | griffe.Object) -> bool:
    return member.is_class and (".inference." in member.canonical_path or member.name in ("Study", "Refitted"))


def reference_pages(introduction: str) -> dict[str, str]:
    """Return a page for each group of names, and reference.md with a table of each group."""
    package = griffe.load("nmar_jax", search_paths=[PACKAGE.parent])
    pages = {"reference.md": introduction}
    for title, names in public_names().items():
        file = f"reference/{title.lower().replace(' ', '-')}.md"
        pages[file] = f"# {title}\n" + SHARED_ARGUMENTS * ("Fit" in names)
        pages["reference.md"] += f"\n## {title}\n\n| Name | Summary |\n| --- | --- |\n"
        for name in names:
            # A function can share its name with the module that defines it, and the module then hides it.
            path = f"{name}.{name.split('.')[-1]}" if package[name].is_module else name
            summary = package[path].docstring.lines[0] if package[path].docstring else ""
            options = {"heading": f"nj.{name}", "toc_label": name} | (AS_RESULT if is_result(package[path]) else {})
            pages[file] += f"\n::: nmar_jax.{path}\n    options: {json.dumps(options)}\n"
            pages["reference.md"] += f"| [`{name}`]({file}#nmar_jax.{path}) | {summary} |\n"
    return pages


def main() -> None:
    pages = written_pages()
    pages |= reference_pages(pages["reference.md"]) | {"examples.md": examples_page()}
    listed = re.findall(r" (\S+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.MULTILINE)
    if differing := sorted(set(listed) ^ set(pages)):
        sys.exit(f"The nav in mkdocs.yml must list each page, and no other. It differs in {', '.join(differing)}.")

    shutil.rmtree(TARGET, ignore_errors=True)
    shutil.copytree(ROOT / "docs", TARGET, ignore=shutil.ignore_patterns("site", "*.md"))
    shutil.copy(Path(__file__).with_name("manual.css"), TARGET)
    (TARGET / "reference").mkdir()
    for name, text in pages.items():
        (TARGET / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
