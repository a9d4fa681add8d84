"""Under every JAX transform, each model, method and runner gives what a loop over single series gives."""

import contextlib
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import filtrax as fx
from filtrax.core.model import Method, recursion_for
from tests.conformance.evaluator import interpreted
from tests.conformance.subject import LENGTH, ORIGIN, checks, stacked
from tests.support import all_finite

everywhere = checks("transforms")
# A gradient sums over the batch, and loses a few digits more than a value.
GRADIENTS = 100


def shared(function):
    return eqx.filter_vmap(function, in_axes=(None, 0))


def minibatch_gradient(subject):
    return eqx.filter_value_and_grad(lambda model, ys: shared(subject.loss)(model, ys).sum())


def check_results(subject, batched, example=None):
    """`batched(model, ys)` is each series' results."""
    run = interpreted(batched, subject.model, subject.batches[0] if example is None else example)
    for ys in subject.batches:
        expected = subject.one_by_one(subject.results, ys)
        assert all(expected[law][2].all() for law in subject.case.laws)
        subject.close(run(subject.model, ys), expected)


def check_minibatch_gradient(subject):
    run = interpreted(minibatch_gradient(subject), subject.model, subject.batches[0])
    for ys in subject.batches:
        expected = jax.tree.map(lambda rows: rows.sum(0), subject.one_by_one(subject.loss_and_gradient, ys))
        assert all_finite(expected)
        subject.close(run(subject.model, ys), expected, GRADIENTS)


@everywhere
def test_vmap_with_shared_parameters(subject):
    check_results(subject, shared(subject.results))


@everywhere
def test_vmap_with_own_parameters(subject):
    models = stacked(subject.models)
    run = interpreted(eqx.filter_vmap(subject.results), models, subject.batches[0])
    for ys in subject.batches:
        subject.close(run(models, ys), subject.one_by_one(subject.results, ys, own=True))


@everywhere
def test_nested_vmap(subject):
    models = subject.models[:2]
    nested = eqx.filter_vmap(shared(subject.results), in_axes=(eqx.if_array(0), None))
    run = interpreted(nested, stacked(models), subject.batches[0])
    for ys in subject.batches:
        expected = [subject.one_by_one(subject.results, ys, model=model) for model in models]
        subject.close(run(stacked(models), ys), stacked(expected))


@everywhere
def test_grad_of_vmap(subject):
    check_minibatch_gradient(subject)


@everywhere
def test_vmap_of_grad(subject):
    models = stacked(subject.models)
    run = interpreted(eqx.filter_vmap(eqx.filter_value_and_grad(subject.loss)), models, subject.batches[0])
    for ys in subject.batches:
        subject.close(run(models, ys), subject.one_by_one(subject.loss_and_gradient, ys, own=True), GRADIENTS)


@everywhere
def test_jacfwd(subject):
    arrays, rest = eqx.partition(subject.model, eqx.is_inexact_array)
    # Two directions: in one every parameter grows, and in the other each leaf at a rate of its own.
    rates = [np.array([1.0, np.cos(i)]) for i, _ in enumerate(jax.tree.leaves(arrays))]
    rates = jax.tree.unflatten(jax.tree.structure(arrays), rates)

    def along(steps, y):
        moved = jax.tree.map(lambda leaf, rate: leaf * (1 + steps @ rate), arrays, rates)
        return subject.loss(eqx.combine(moved, rest), y)

    run = interpreted(jax.jacfwd(along), np.zeros(2), subject.y)
    for ys in subject.batches:
        _, gradient = subject.loss_and_gradient(subject.model, ys[1])
        terms = jax.tree.map(
            lambda slope, leaf, rate: np.sum(slope * leaf).real * rate, gradient, arrays, rates
        )
        subject.close(run(np.zeros(2), ys[1]), sum(jax.tree.leaves(terms)), GRADIENTS)


@everywhere
def test_scan_over_step(subject):
    def stream(model, y):
        def step(state, given):
            return fx.step(model, state, given[0], **given[1])

        state, rows = jax.lax.scan(step, subject.init(model), (y, subject.rows(slice(LENGTH))))
        return state.loglik, rows.filtered.mean, rows.filtered.var

    run = interpreted(stream, subject.model, subject.y)
    for ys in subject.batches:
        expected = subject.results(subject.model, ys[1])
        subject.close(run(subject.model, ys[1]), (expected["loglik"], *expected["filtered"][:2]))


def on_mesh(subject):
    mesh = jax.sharding.AbstractMesh((2,), ("series",), axis_types=(jax.sharding.AxisType.Explicit,))
    ys = subject.batches[0]
    return mesh, jax.ShapeDtypeStruct(ys.shape, ys.dtype, sharding=jax.NamedSharding(mesh, jax.P("series")))


@everywhere
def test_a_batch_sharded_on_a_mesh(subject):
    check_results(subject, shared(subject.results), on_mesh(subject)[1])


@everywhere
def test_shard_map(subject):
    mesh, example = on_mesh(subject)
    rows = jax.P("series")

    def sharded(model, ys):
        each = functools.partial(shared(subject.results), model)
        return jax.shard_map(each, mesh=mesh, in_specs=rows, out_specs=rows)(ys)

    check_results(subject, sharded, example)


@contextlib.contextmanager
def strict_promotion():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@everywhere
def test_the_accelerator_route_under_strict_promotion(subject, monkeypatch):
    """The two share a trace, and the strict modes keep it apart from the CPU's in JAX's caches."""
    ys = subject.batches[0]
    with monkeypatch.context() as patch, strict_promotion():
        patch.setattr(jax.lax, "platform_dependent", lambda *given, cpu, default: default(*given))
        model = subject.case.model()
        results = interpreted(shared(subject.results), model, ys)
        gradient = interpreted(shared(subject.gradient), model, ys)
    for ys in subject.batches:
        subject.close(results(model, ys), subject.one_by_one(subject.results, ys))
        subject.close(gradient(model, ys), subject.one_by_one(subject.gradient, ys), GRADIENTS)


@everywhere
def test_debug_nans_is_quiet(subject):
    with jax.debug_nans(True):
        assert jnp.isfinite(subject.loglik(subject.model, subject.y))
        verb = subject.smooth if "smoothed" in subject.case.laws else subject.filter
        assert verb(subject.model, subject.y).status.ok


class Plain(Method):
    """Another method's recursion, with no runner named."""

    method: Method | None

    @classmethod
    def suits(cls, model):
        return True

    def recursion(self, model):
        return recursion_for(model, self.method)


@everywhere
def test_the_runner_equals_the_plain_scan(subject):
    plain = subject.under(Plain(subject.method))
    runner = subject.model.runner() if subject.method is None else subject.method.runner(subject.model)
    if runner == plain.method.runner(subject.model):
        pytest.skip("its runner is the plain scan")
    run = interpreted(plain.results, subject.model, subject.y)
    for ys in subject.batches:
        subject.close(subject.results(subject.model, ys[1]), run(subject.model, ys[1]))


@checks("strict promotion")
def test_the_other_verbs_and_the_laws_trace_under_strict_promotion(subject):
    def everything(y):
        ahead = subject.forecast(subject.model, y[:ORIGIN], LENGTH - ORIGIN)
        levels = [law.quantile([0.1, 0.9]) for law in (ahead.state, ahead.observation)]
        _, row = fx.step(subject.model, subject.init(subject.model), y[0], **subject.rows(0))
        return levels, ahead.observation.log_prob(y[ORIGIN:]), row.filtered.std

    with strict_promotion():
        shapes = jax.eval_shape(everything, subject.y)
    assert {leaf.dtype for leaf in jax.tree.leaves(shapes)} == {np.dtype(float)}
