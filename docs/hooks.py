"""What MkDocs adds to the manual: the README, the notebooks, the reference, and equations."""

from __future__ import annotations

import html
import inspect
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import cgt_jax as cgt

_ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages: dict[str, str | bytes] = {
        "index.md": (_ROOT / "README.md").read_text().replace("](docs/", "](")
    }
    for path in [*sorted(_ROOT.glob("examples/**/*.*")), _ROOT / "cgt_jax/bp/lbp.py"]:
        pages[path.relative_to(_ROOT).as_posix()] = path.read_bytes()
    for path in sorted(_ROOT.glob("notebooks/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        text, more = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text
        pages |= {f"notebooks/{name}": data for name, data in more["outputs"].items()}
    modules = [x for name in cgt.__all__ if inspect.ismodule(x := getattr(cgt, name))]  # type: ignore[attr-defined]
    for module in (cgt, *modules):
        values = {name: getattr(module, name) for name in module.__all__}
        entries = [f"::: {x.__module__}.{name}" for name, x in values.items() if x not in modules]
        name = module.__name__
        pages[f"reference/{name.split('.')[-1]}.md"] = "\n\n".join([f"# `{name}`", *entries])
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links that leave ``docs/`` in the repository stay inside the site."""
    markdown = re.sub(r"\]\((?:\.\./)?(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)
    return markdown.replace("](../examples/", "](examples/").replace("](../README.md", "](index.md")


def on_page_content(content: str, **_: object) -> str:
    """Equations become MathML, which browsers draw without a script."""

    def render(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return re.sub(r'(?s)<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', render, content)
