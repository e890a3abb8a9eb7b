"""Every Python block in the README and the manual runs. The blocks of one page share their names.

A block of text is what the block before it prints.
"""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest

from docs import make_api, make_options

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    "alkylation",
    "best_batch_plants",
    "cost_and_emissions",
    "external_simulator",
    "gdp_superstructure",
    "pipe_sizing",
    "plant_wide_network",
]

matplotlib.use("agg")


def blocks(page):
    return re.findall(r"^```(python|text)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, block in blocks(page):
        if kind == "text":
            assert capsys.readouterr().out == block
        else:
            capsys.readouterr()
            exec(compile(block, page.name, "exec"), names)
    assert "pyo" in names or "pyomo_simpsa" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not leads_somewhere(page.parent / (link[0] or page.name), link[1])] == []


def leads_somewhere(path, anchor):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE) if anchor else []
    return anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings] or (
        not anchor and path.exists()
    )


@pytest.mark.parametrize("maker", [make_options, make_api], ids=["options", "api"])
def test_a_generated_page_is_current(maker):
    assert maker.PAGE.read_text(encoding="utf-8") == maker.render()


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run_as_scripts(name, capsys, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_module(f"examples.{name}", run_name="__main__")
    assert len(capsys.readouterr().out.splitlines()) >= 5
