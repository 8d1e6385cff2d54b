"""The README, the manual and the notebooks run as written."""

import contextlib
import inspect
import re
import shlex
import shutil
from pathlib import Path

import jax
import nbformat
import pytest
from nbclient import NotebookClient

import cgt_jax as cgt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

NOTEBOOKS = {  # figures, and a printed number with its range
    "1-tour": (2, r"with families: ([\d.]+)%", 0.25, 0.5),
    "2-sweep": (2, r"p = 0.8, lbp: (\d+) tests", 35, 60),
    "3-train-through-the-decoder": (0, r"([\d.]+)% with the network", 0.5, 3),
    "4-screening-a-school": (1, r"weekly: (\d+) infections", 130, 250),
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [  # the README's example is at a real size
        pytest.param(x, marks=pytest.mark.as_shipped if x == PAGES[0] else pytest.mark.unoptimised)
        for x in PAGES
        if blocks(x, "python")
    ],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_python_examples(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for block in blocks(page, "python"):
        if "import torch" not in block:  # PyTorch is not a dependency
            with (
                jax.numpy_dtype_promotion("standard")
                if "optax.adam" in block
                else contextlib.nullcontext()
            ):
                exec(compile(block, str(page), "exec"), names)  # Optax needs JAX's usual promotion


@pytest.mark.slow
def test_the_lab_example_prints_what_its_page_shows(tmp_path, monkeypatch, cgt_command):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "lab.md"
    commands = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    runs = [cgt_command(*shlex.split(command)[1:]) for command in commands]
    assert [status for status, _, _ in runs] == [0] * len(commands) != []
    assert Path("sheet.csv").read_text() == Path("examples/lab/sheet.csv").read_text()
    printed = "".join(err for _, _, err in runs)
    assert all(line in printed for line in "".join(blocks(page, "text")).splitlines())


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.slow
@pytest.mark.usefixtures("plain_subprocesses")
def test_notebooks(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(x.get("text", "") + x.get("data", {}).get("text/plain", "") for x in outputs)
    figures, pattern, low, high = NOTEBOOKS[path.stem]
    assert sum("image/png" in x.get("data", {}) for x in outputs) >= figures
    assert low < float(re.search(pattern, text)[1]) < high and not re.search(r"\bnan\b", text)


def test_the_api_reference_lists_exactly_the_public_names():
    sections = (ROOT / "docs" / "api.md").read_text().split("\n## ")[1:]
    listed = {
        text.split("`")[1]: set(
            re.findall(r"`(\w+)`", "".join(re.findall(r"^\|[^|]*", text, re.M)))
        )
        for text in sections
    }
    public = {"cgt_jax": set()}
    for name in cgt.__all__:
        if inspect.ismodule(value := getattr(cgt, name)):
            public[value.__name__] = set(value.__all__)
        else:
            public["cgt_jax"].add(name)
    assert listed == public


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
