"""The code in the README and the manual runs."""

import inspect
import io
import json
import re
import runpy
import urllib.request
from pathlib import Path

import numpy as np
import pytest
from helpers import cells, image, rough

import xrbk
from xrbk.chain.settings import Settings
from xrbk.estimators import automatic_basis
from xrbk.field.dense import MOST_RANK
from xrbk.public import calls

ROOT = Path(__file__).parent.parent
CODE = {
    page.name: "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def stand_in_catalogue(folder, monkeypatch):
    """The tutorial's script, with a small made-up stack in place of what it fetches."""
    rng, script = np.random.default_rng(0), runpy.run_path(ROOT / "examples/slovenia_catalogue.py")
    days = np.arange(12)[:, None, None, None]
    arrays = {
        "NDVI.npy": 0.4
        + 0.1 * rough((20, 24))[..., None]
        + 0.01 * (days + rng.normal(size=(12, 20, 24, 1))),
        "CLM.npy": np.array([rough((20, 24), day) > 0.6 for day in range(12)], "uint8")[..., None],
    }
    texts = {
        "timestamps.json": [f"2017-05-{day + 10}T10:00:08" for day in range(12)],
        "bbox.geojson": {"coordinates": [[[465_000, 5_079_000], [465_240, 5_079_200]]]},
    }

    def served(address):
        name, content = address.rsplit("/", 1)[1], io.BytesIO()
        np.save(content, arrays[name]) if name in arrays else content.write(
            json.dumps(texts[name]).encode()
        )
        return io.BytesIO(content.getvalue())

    monkeypatch.setattr(urllib.request, "urlopen", served)
    script["write_catalogue"](script["download"](), folder)


@pytest.mark.parametrize("page", [page for page, code in CODE.items() if code])
def test_page_runs_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page == "tutorial.md":
        stand_in_catalogue(tmp_path / "slovenia", monkeypatch)
    exec(compile(CODE[page], page, "exec"), {"__name__": "__main__"})


def test_the_method_page_names_code_that_exists():
    named = re.findall(r"`([\w/]+\.py): (\w+)`", (ROOT / "docs/method.md").read_text("utf-8"))
    assert named
    for file, name in named:
        assert re.search(rf"^(def|class) {name}\b", (ROOT / "xrbk" / file).read_text("utf-8"), re.M)


def documented_defaults(function):
    found = re.findall(r"^ *(\w+) : .*, default (\S+)$", function.__doc__, re.M)
    return {name: value.replace(",", "").strip('"') for name, value in found}


@pytest.mark.parametrize(
    "function", [calls.fit, calls.fill, calls.cross_validate, xrbk.Model.predict]
)
def test_docstrings_give_the_defaults_of_the_code(function):
    own = {name: each.default for name, each in inspect.signature(function).parameters.items()}
    actual = vars(Settings()) | {"dtype": image().rbk.fill("t").t.dtype} | own
    stated = documented_defaults(function)
    assert stated
    assert stated == {name: str(actual[name]) for name in stated}


@pytest.mark.parametrize(
    ("page", "phrase"),
    [
        ("basis.md", f"a rank above {automatic_basis._QUICK_RANK:,}"),
        ("basis.md", f"the default limit is {automatic_basis.DEFAULT_MAX_RANK:,}"),
        ("basis.md", f"Above rank {automatic_basis._SMALL_RANK:,}"),
        ("basis.md", f"{automatic_basis._SMALL_IF_SPARSE:,} for one sparse"),
        ("basis.md", f"exceeds {automatic_basis._WORTHWHILE_GAIN}"),
        ("basis.md", "{}, {} or {:g}".format(*automatic_basis._BANDWIDTHS)),
        ("method.md", f'`"reduced"` is limited to rank {MOST_RANK["reduced"]:,}'),
        ("method.md", f'`"moments"` to {MOST_RANK["moments"]:,}'),
        ("format.md", f"The current format is {xrbk.io.saved.container.FORMAT}."),
        ("stations.md", f'`trend="{Settings().trend}"` | An unknown mean. The default.'),
        (None, f"{automatic_basis._QUICK_RANK:,}"),
    ],
)
def test_the_manual_gives_the_numbers_of_the_code(page, phrase):
    text = (ROOT / "docs" / page).read_text("utf-8") if page else calls.fit.__doc__
    assert phrase in " ".join(text.split())


def test_the_manual_gives_the_defaults_of_a_store(model, tmp_path):
    model.write(cells(), tmp_path)
    stored = json.loads((tmp_path / "zarr.json").read_text())["consolidated_metadata"]["metadata"][
        "t"
    ]
    codec = stored["codecs"][-1]
    meant = f"Zarr format {stored['zarr_format']} in {stored['data_type']}, "
    meant += "with consolidated metadata, "
    meant += f"{codec['name'].title()} {codec['configuration']['cname'].upper()} compression"
    assert meant in " ".join((ROOT / "docs/writing.md").read_text("utf-8").split())
