"""Users' text is drawn as it is written, in any script that an installed font has."""

import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.text import Text

import gravest as gv

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
# For private use, so that no font of the machine's has it.
RARE = "\U000f0123"


@pytest.fixture(scope="module")
def plots():
    flows = gv.simulate_city(8, 5000)
    one, two = (
        gv.ppml(f"flow ~ {terms} | origin + destination", flows, vcov="iid")
        for terms in ("log(distance)", "log(distance) + minutes")
    )
    result = gv.UrbanCommuting(flows, epsilon=5).counterfactual(productivity={"z3": 1.1})
    values = pd.Series(np.arange(8.0), flows.locations.index)
    return {
        "one term": lambda text: gv.plot.coefficients({"a": one, text: one}),
        "two terms": lambda text: gv.plot.coefficients({"a": one, text: two}),
        "fixed_effects": lambda text: gv.plot.fixed_effects({"a": one, text: two}),
        "concentration": lambda text: gv.plot.concentration({text: result}),
        "elasticities": lambda text: gv.plot.elasticities({text: values}),
        "density_gradient": lambda text: gv.plot.density_gradient({text: flows}, "z3"),
        "degrees": lambda text: gv.plot.degrees(pd.DataFrame([[1.0, 2.0]], [text])),
        "term": lambda text: gv.plot.coefficients(two, labels={"minutes": text}),
        "gravity": lambda text: gv.plot.gravity(one, labels={"distance": text}),
        "welfare": lambda text: gv.plot.welfare({text: result}),
        "transitions": lambda text: gv.plot.transitions(pd.DataFrame([[1.0]], [text], [text])),
        "choropleth": lambda text: gv.plot.choropleth(values, flows, label=text),
    }


@pytest.fixture
def font(tmp_path):
    pen, builder = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0))
    pen.lineTo((400, 700))
    pen.lineTo((800, 0))
    pen.closePath()
    names, glyph = [".notdef", "mark"], pen.glyph()
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap(dict.fromkeys([*range(32, 127), ord(RARE)], "mark"))
    builder.setupGlyf(dict.fromkeys(names, glyph))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (800, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Rare Script", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(tmp_path / "rare.ttf")
    return str(tmp_path / "rare.ttf")


def missing_glyphs(ax):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [str(each.message) for each in caught if "Glyph" in str(each.message)]


def test_every_figure_shows_its_label_as_written(plots, font, monkeypatch):
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])
    font_manager.fontManager.addfont(font)
    before = dict(matplotlib.rcParams)
    for name, draw in plots.items():
        ax = draw(rf"_b $\no{{$ {RARE}")
        assert not missing_glyphs(ax), name
        shown = [text.get_text().strip() for text in ax.figure.findobj(Text)]
        assert any(text.startswith(rf"_b \$\no{{\$ {RARE}") for text in shown), name
    assert dict(matplotlib.rcParams) == before


def test_a_font_installed_since_matplotlib_listed_them(plots, font, monkeypatch):
    assert missing_glyphs(plots["term"](RARE))
    listed = [*font_manager.fontManager.ttflist]
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [font])
    assert not missing_glyphs(plots["term"](f"{RARE} (km)"))
    assert font_manager.fontManager.ttflist == listed


@pytest.mark.parametrize("name", ["one term", "two terms"])
def test_an_underscore_stays_in_the_legend_also_when_it_is_redrawn(plots, name):
    ax = plots[name]("_b")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "_b"]
    assert len(ax.legend().get_texts()) == 2


def test_settings_do_not_turn_a_label_into_markup(plots):
    with matplotlib.rc_context({"text.usetex": True, "text.parse_math": False}):
        label = plots["gravity"]("5% of $").xaxis.label
    assert not label.get_usetex() and label.get_parse_math()
