"""The manual's examples run and do what it says, and it covers the public names.

`make docs` checks its links.
"""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from optax_loops import import_nnx
from pages import ROOT, examples, needs_nnx, run_examples

import spsa_jax as sj

DOCS = ROOT / "docs"
TUTORIAL = DOCS / "tutorial.md"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
PUBLIC = [*sj.__all__, *sj.theory.__all__, *sj.plots.__all__]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Keep the files and figures that examples make away from the other tests."""
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


def case(page):
    slow = page.name in ("batched.md", "black-boxes.md")
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("page", [case(p) for p in PAGES if examples(p) and p != TUTORIAL])
@pytest.mark.optimized
def test_the_examples_run(page, scratch):
    run_examples(page)


@pytest.mark.parametrize("page", [case(p) for p in PAGES if any(map(needs_nnx, examples(p)))])
@pytest.mark.optimized
def test_the_examples_with_nnx_run_after_the_first(page):
    import_nnx()
    run_examples(page, is_wanted=lambda code: code == examples(page)[0] or needs_nnx(code))


@pytest.mark.optimized
def test_the_tutorial_gives_the_numbers_that_it_claims(scratch):
    page = run_examples(TUTORIAL)

    assert page.distance(page.first.x) < 0.01
    assert np.sum(page.fixed.status == sj.Status.DIVERGED) > 90
    assert page.growing.success.all()
    assert np.linalg.norm(page.growing.x - 1, axis=-1).max() < 0.05

    # A standard deviation from 100 runs has a sampling error of 7%.
    for result, claimed in [(page.plain, 0.12), (page.zigzag, 0.004), (page.with_noise, 0.023)]:
        assert result.success.all()
        np.testing.assert_allclose(result.x.std(axis=0), claimed, rtol=3 * 0.07)

    assert page.swept.x.shape == (3, 2, 100, 2)
    assert np.all(np.median(page.errors, axis=-1).argmin(axis=0) == 2)
    assert page.error_rate(page.params) < 0.05
    assert (scratch / "tutorial.png").exists()


def test_the_api_page_names_everything_public():
    text = (DOCS / "api.md").read_text("utf-8")
    names = [*PUBLIC, *sj.Status.__members__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_reference_holds_the_public_names_and_no_others():
    text = (DOCS / "reference.rst").read_text("utf-8")
    assert sorted(re.findall(r"^\.\. auto\w+:: (\w+)", text, re.MULTILINE)) == sorted(PUBLIC)
