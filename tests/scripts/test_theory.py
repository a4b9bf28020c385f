import re
import runpy
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "theory.py"


def test_it_draws_every_plot_and_each_kind_follows_the_law(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["theory.py", str(tmp_path), "--quick"])
    runpy.run_path(str(SCRIPT), run_name="__main__")
    published = (SCRIPT.parents[1] / "docs" / "images").glob("theory-*.png")
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in published}
    spreads = re.findall(r"sd ([\d.]+), law ([\d.]+)", capsys.readouterr().out)
    assert len(spreads) == 3 * 6
    for measured, law in spreads:
        assert float(measured) == pytest.approx(float(law), rel=0.25)


def test_no_inner_product_is_drawn_above_the_bound_of_its_panel():
    figure = runpy.run_path(str(SCRIPT))["near_orthogonal"](None, 3)
    assert len(figure.axes) == 4
    for panel in figure.axes:
        measured, bound = (dict(line.get_xydata()) for line in panel.lines)
        assert measured and all(value <= bound[place] for place, value in measured.items())
