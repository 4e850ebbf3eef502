"""The sliders of the zig-zag notebook, from the notebook's own cells."""

import json
from pathlib import Path

import IPython.display
import jax
import pytest

NOTEBOOK = Path(__file__).parents[2] / "notebooks" / "02_zigzag.ipynb"


def slider_cells():
    cells = json.loads(NOTEBOOK.read_text("utf-8"))["cells"]
    return [cell for cell in cells if "sliders" in cell["metadata"].get("tags", [])]


class Screen:
    """Stands in for the notebook's display, and holds what it showed last."""

    def display(self, shown, display_id=None):
        self.shown = shown
        return self

    def update(self, shown):
        self.shown = shown


@pytest.fixture
def restore_x64():
    yield
    jax.config.update("jax_enable_x64", False)


def test_the_sliders_redraw_without_compiling(compilations, monkeypatch, restore_x64):
    screen = Screen()
    monkeypatch.setattr(IPython.display, "display", screen.display)
    namespace = {}
    for cell in slider_cells():
        exec("".join(cell["source"]), namespace)
    assert compilations
    compilations.clear()

    def outcome():
        _, histogram = screen.shown.axes
        return histogram.get_title()

    sliders = namespace["sliders"]
    outcomes = [outcome()]
    # These moves end at the smallest gain and the largest step, where every run diverges.
    for name, value in [("c", 0.5), ("c", 0), ("eps", 1), ("alpha", 0.1), ("eps", 0.01)]:
        sliders[name].value = value
        outcomes.append(outcome())
    assert not compilations
    assert len(set(outcomes)) == len(outcomes)
    assert outcomes[0].endswith("; 0 of 128 failed")
    assert outcomes[-1].endswith("; 128 of 128 failed")


def test_a_reader_sees_a_picture_without_the_widgets():
    outputs = slider_cells()[-1]["outputs"]
    assert any("image/png" in output.get("data", {}) for output in outputs)
