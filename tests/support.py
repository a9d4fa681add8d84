"""Helpers that many tests share."""

import contextlib

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from filtrax.core.parameters import leaves

_COMPILED = "/jax/core/compile/backend_compile_duration"
_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compilations.append(event) if event == _COMPILED else None
)


def compilations():
    return len(_compilations)


@contextlib.contextmanager
def no_compilation():
    if not compilations():
        jax.jit(lambda number: -number)(0)
    before = compilations()
    assert before, "the listener has heard no compilation at all, so it would miss a new one"
    yield
    assert compilations() == before


@contextlib.contextmanager
def as_accelerator():
    """Trace the routes that only an accelerator takes, in eager calls too."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
        patch.setattr("filtrax.core.compiling.on_default_platform", contextlib.nullcontext)
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


def close(actual, expected, tolerance=1e-9):
    """Equal as pytrees, to an absolute and relative tolerance. NaN equals only NaN."""
    if isinstance(expected, list | float | int | np.ndarray):
        actual = np.asarray(actual)
        expected = np.asarray(expected)
    for ours, theirs in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.ndim(theirs) == 0 or np.shape(ours) == np.shape(theirs)
        assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array)))


def marks(model, name, index=...):
    """A pytree of booleans shaped like `model`, true only at `name[index]`."""
    masks = [np.zeros(np.shape(leaf.value), bool) for leaf in leaves(model)]
    masks[[leaf.name for leaf in leaves(model)].index(name)][index] = True
    return jax.tree.unflatten(jax.tree.structure(model), masks)


def check_gradient(function, model, gradient=None, tolerance=1e-6, step=1e-5):
    """Compare reverse mode with central differences, along one random direction for each leaf."""
    rng = np.random.default_rng(0)
    slopes = iter(
        jax.tree.leaves(eqx.filter_jit(eqx.filter_grad(function))(model) if gradient is None else gradient)
    )
    values, structure = jax.tree.flatten(model)
    for i, leaf in enumerate(leaves(model)):
        if not eqx.is_inexact_array(leaf.value):
            continue
        slope = np.asarray(next(slopes))
        value = np.asarray(leaf.value)
        # In proportion to each entry, so that zeros stay zero.
        direction = rng.normal(size=value.shape) * value
        up, down = (
            float(
                function(
                    jax.tree.unflatten(structure, [*values[:i], jax.device_put(moved), *values[i + 1 :]])
                )
            )
            for moved in (value + step * direction, value - step * direction)
        )
        assert np.isfinite(slope).all() and np.isfinite(up), leaf.name
        expected = (up - down) / (2 * step)
        assert_allclose(
            np.sum(slope * direction), expected, rtol=tolerance, atol=tolerance, err_msg=leaf.name
        )


def on_host(tree):
    """With NumPy leaves, indexing a result compiles nothing."""
    return jax.tree.map(np.asarray, tree)


def never_falls(trace, tolerance=1e-9):
    return bool((np.diff(trace) > -tolerance).all())
