import re
import tomllib
from contextlib import chdir

import pytest

from harness.spec.model import FitModel
from harness.spec.study import load_study
from tests.support import HERE, lagbench

PAGES = [*sorted(HERE.parent.glob("*.md")), *sorted((HERE.parent / "docs").glob("*.md"))]


def example(page):
    return re.search(r"```toml\n(.*?)```", (HERE.parent / "docs" / page).read_text(), re.S)[1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [text.lower().replace(" ", "-").replace("`", "") for text in headings]


def test_the_study_example_loads(tmp_path):
    (path := tmp_path / "study.toml").write_text(example("studies.md"))
    assert [item.name for item in load_study(path).dgps][:2] == ["dgp1[n=1500]", "dgp1[n=5000]"]


def test_the_model_example_loads():
    assert FitModel(**tomllib.loads(example("fit.md"))).adjust == {"temp": [], "ozone": ["temp"]}


def test_the_tutorial_prints_what_it_shows(tmp_path):
    page = (PAGES[0].parent / "docs/tutorial.md").read_text()
    blocks = dict(reversed(re.findall(r"```(\w+)\n(.*?)```", page, re.S)))
    with chdir(tmp_path):
        exec(blocks["python"], {})
    model, *_, row = blocks["text"].partition("\n\nIn doubt")[0].splitlines()
    flags = [*blocks["sh"].split()[1:], "--estimators", "dlnm", "--no-report"]
    (tmp_path / "model.toml").write_text(blocks["toml"])
    for more in ([], ["--model", "model.toml", "--out", "from-the-file"]):
        printed = lagbench(*flags, *more, cwd=tmp_path).stdout
        assert model in printed and " ".join(row.split()) in " ".join(printed.split())
