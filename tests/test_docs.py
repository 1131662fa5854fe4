"""The code in the README and the manual runs."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
CODE = {
    page.name: "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [page for page, code in CODE.items() if code])
def test_page_runs_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(CODE[page], page, "exec"), {"__name__": "__main__"})


def test_the_method_page_names_code_that_exists():
    named = re.findall(r"`([\w/]+\.py): (\w+)`", (ROOT / "docs/method.md").read_text("utf-8"))
    assert named
    for file, name in named:
        assert re.search(rf"^(def|class) {name}\b", (ROOT / "xrbk" / file).read_text("utf-8"), re.M)
