"""Whatever users print shows its numbers, as text and as HTML, and printing never raises."""

from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest

import filtrax as fx

pytestmark = pytest.mark.oldest

WALK = fx.LinearGaussian.local_level(1.0, 1.0)
CHAIN = fx.HMM(None, [[0.75, 0.25], [0.5, 0.5]], fx.emissions.Gaussian([0.0, 50.0], 1.0))
Y = pd.Series([1.0, 4.25], [2001, 2002], name="<b>$a & $b")

SHOWN = {
    "model": (lambda: CHAIN, "0.75"),
    "settings": (lambda: fx.components.Seasonal(17, 0.5) + fx.components.Noise(1.0), "17"),
    "large model": (lambda: fx.emissions.Gaussian(np.arange(100.0), 1.0), "99."),
    "smoothed": (lambda: fx.smooth(WALK, Y), "2.08333"),
    "forecast": (lambda: fx.forecast(WALK, Y, 2), "2004"),
    "laws": (lambda: fx.fitted(WALK, Y), "1.73205"),
    "one law": (lambda: fx.distributions.Normal(1.5, 4.0), "1.5"),
    "labels": (lambda: fx.distributions.Categorical([[0.125, 0.875]]), "0.875"),
    "no moments": (lambda: fx.RationalDensity.cauchy(2.5, 1.0), "median 2.5"),
    "stream": (lambda: fx.step(WALK, fx.step(WALK, fx.init(WALK), 0.0)[0], 0.0)[0], "-1.468"),
    "batch": (lambda: jax.tree.map(lambda leaf: np.stack([leaf, leaf]), fx.smooth(WALK, Y)), "2.08333"),
    "gradient": (lambda: jax.tree.map(lambda leaf: -leaf, CHAIN), "-0.75"),
}


@pytest.mark.parametrize("name", SHOWN)
def test_numbers_are_shown(name):
    make, expected = SHOWN[name]
    shown = make()
    page = ElementTree.fromstring(shown._repr_html_().replace("<br>", "<br/>"))
    assert not page.findall(".//b")
    for text in (repr(shown), "".join(page.itertext())):
        assert expected in text and "f64[" not in text


def test_a_long_result_shows_its_ends():
    text = repr(fx.distributions.Normal(np.arange(1000.0), 1.0))
    assert len(text.splitlines()) == 13 and "999" in text and "500" not in text


def test_what_has_no_numbers_yet_still_prints():
    texts = []
    shapes = jax.eval_shape(lambda y: texts.append(repr(found := fx.smooth(WALK, y))) or found, Y.to_numpy())
    assert "f64[2]" in texts[0] and "shape=(2,)" in repr(shapes)
