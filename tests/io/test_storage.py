import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import filtrax as fx
from filtrax.io import storage
from tests.io.examples import MODELS
from tests.methods.examples import Counts

pytestmark = pytest.mark.oldest

FORMAT_1 = Path(__file__).with_name("format_1")


def bits(model):
    return jax.tree.structure(model), [
        (leaf.dtype, leaf.shape, np.asarray(leaf).tobytes()) for leaf in jax.tree.leaves(model)
    ]


@pytest.mark.parametrize("name", MODELS)
def test_round_trip_and_format_one_are_bit_exact(name, tmp_path):
    model = MODELS[name]()
    fx.save(model, tmp_path / "model.json")
    assert bits(fx.load(tmp_path / "model.json")) == bits(fx.load(FORMAT_1 / f"{name}.json")) == bits(model)


def test_every_class_has_a_fixture():
    text = "".join(path.read_text() for path in FORMAT_1.iterdir())
    assert all(f'"class": "{name}"' in text for name in storage._CLASSES)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-50], "damaged"),
        (lambda text: text.replace("0.9", "0.8"), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "format version 2.*upgrade"),
        (lambda text: text.replace("0.9", "[" * 2000 + "]" * 2000), "damaged"),
        (lambda text: text.replace('"data": null', '"data": ' + "[" * 200 + "]" * 200), "nested more than"),
        (lambda text: text.replace('"checksum"', '"was"').replace("0.9", "9" * 400), "out of range"),
        (lambda text: text.replace('"checksum"', '"was"').replace("0.9", "9" * 5000), "out of range"),
        (lambda text: text.replace('"checksum"', '"was"').replace("0.9", "NaN"), "out of range"),
        (lambda text: "[1, 2]", "not a model that filtrax saved"),
        (lambda text: text.replace('"checksum"', '"was"').replace('"hmm"', '"os.system"'), "no valid model"),
        (
            lambda text: text.replace('"checksum"', '"was"').replace("0.9", "0.8"),
            r"transition\[0\] sums to 0.9",
        ),
    ],
)
def test_a_spoilt_file_is_refused(spoil, message, tmp_path):
    (path := tmp_path / "model.json").write_text(spoil((FORMAT_1 / "hmm_gaussian.json").read_text()))
    with pytest.raises(ValueError, match=message):
        fx.load(path)


def test_reformatting_does_no_harm(tmp_path):
    document = json.loads((FORMAT_1 / "hmm_categorical.json").read_text())
    (path := tmp_path / "model.json").write_text(json.dumps(document, sort_keys=True), "utf-16")
    assert bits(fx.load(path)) == bits(MODELS["hmm_categorical"]())


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "model.json").write_text("old")
    with pytest.raises(ValueError, match="your own code"):
        fx.save(Counts(0.5, 1), path)

    def full(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        fx.save(MODELS["local_level"](), path)
    assert [(one.name, one.read_text()) for one in tmp_path.iterdir()] == [("model.json", "old")]


def test_rounding_to_float32_is_announced(float32):
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        fx.load(FORMAT_1 / "hmm_gaussian.json")
