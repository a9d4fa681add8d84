"""One long series: `Parallel()` beside the associative scans of the peers, and beside the default method."""

import functools

import jax
import numpy as np
from dynamax.hidden_markov_model import parallel_hmm_filter, parallel_hmm_smoother
from dynamax.linear_gaussian_ssm import parallel_lgssm_filter, parallel_lgssm_smoother

import filtrax as fx
from benchmarks import hmm, kalman, peers
from benchmarks.harness import Case, bound, disagreement

PARALLEL = "filtrax, Parallel()"
SEQUENTIAL = "filtrax, sequential"
LENGTH = 16_384
LONG = 2**20


def ours(function, model, y):
    methods = {PARALLEL: fx.Parallel(), SEQUENTIAL: None}
    return {
        name: bound(functools.partial(function, method=method), model, y) for name, method in methods.items()
    }


def filtered(model, y, method):
    return fx.filter(model, y, method=method).filtered.mean


def smoothed(model, y, method):
    return fx.smooth(model, y, method=method).smoothed.mean


def gradient(loglik, read):
    return lambda model, y, **options: read(jax.grad(loglik)(model, y, **options))


def kalman_cases(model, y):
    def cuthbert(model, y, part):
        return peers.cuthbert_kalman(model, y, parallel=True)[part].mean[1:]

    def dynamax_loglik(model, y):
        return parallel_lgssm_filter(kalman.for_dynamax(model), y).marginal_loglik

    workloads = {
        "filter": (
            filtered,
            {
                "dynamax": lambda model, y: (
                    parallel_lgssm_filter(kalman.for_dynamax(model), y).filtered_means
                ),
                "cuthbert": functools.partial(cuthbert, part=0),
            },
        ),
        "smoother": (
            smoothed,
            {
                "dynamax": lambda model, y: (
                    parallel_lgssm_smoother(kalman.for_dynamax(model), y).smoothed_means
                ),
                "cuthbert": functools.partial(cuthbert, part=1),
            },
        ),
        "gradient": (
            gradient(fx.loglik, kalman.symmetrised),
            {"dynamax": gradient(dynamax_loglik, kalman.symmetrised)},
        ),
    }
    return as_cases("Kalman", workloads, model, y)


def hmm_cases(model, y):
    def cuthbert(model, y, part):
        return peers.cuthbert_hmm(model, y, parallel=True)[part].dist[1:]

    def dynamax_loglik(model, y):
        return parallel_hmm_filter(*hmm.for_dynamax(model, y)).marginal_loglik

    workloads = {
        "filter": (
            lambda model, y, method: fx.filter(model, y, method=method).filtered.probs,
            {
                "dynamax": lambda model, y: parallel_hmm_filter(*hmm.for_dynamax(model, y)).filtered_probs,
                "cuthbert": functools.partial(cuthbert, part=0),
            },
        ),
        "smoother": (
            lambda model, y, method: fx.smooth(model, y, method=method).smoothed.probs,
            {
                "dynamax": lambda model, y: parallel_hmm_smoother(*hmm.for_dynamax(model, y)).smoothed_probs,
                "cuthbert": functools.partial(cuthbert, part=1),
            },
        ),
        "gradient": (
            gradient(fx.loglik, hmm.on_simplex),
            {"dynamax": gradient(dynamax_loglik, hmm.on_simplex)},
        ),
        "Viterbi": (fx.viterbi, {}),
    }
    return as_cases("HMM", workloads, model, y)


def as_cases(family, workloads, model, y):
    for name, (function, others) in workloads.items():
        theirs = {peer: bound(other, model, y[:LENGTH]) for peer, other in others.items()}
        yield Case(f"{family} {name}, T = {LENGTH:,}", ours(function, model, y[:LENGTH]) | theirs)
    # The peers' programs grow with the length, and would take minutes to compile.
    yield Case(f"{family} likelihood, T = {LONG:,}", ours(fx.loglik, model, y))


def cases():
    for model, family in ((kalman.random_model(jax.random.key(0)), kalman_cases), (hmm.example(), hmm_cases)):
        yield from family(model, fx.simulate(model, jax.random.key(1), LONG)[1])


def extras():
    """A million steps in float32: the program's memory, and its error beside the scan in float64."""
    print(f"\n| T = {LONG:,}, float32 | memory, MB | relative error |\n|---|--:|--:|")
    for family, model, read in (
        ("Kalman", kalman.random_model(jax.random.key(0)), kalman.symmetrised),
        ("HMM", hmm.example(), hmm.on_simplex),
    ):
        y = np.asarray(fx.simulate(model, jax.random.key(1), LONG)[1], np.float32)
        single = jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), model)
        double = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), (single, y))
        for name, function in {
            "likelihood": fx.loglik,
            "gradient": gradient(fx.loglik, read),
            "smoother": smoothed,
        }.items():
            expected = jax.device_get(jax.jit(functools.partial(function, method=None))(*double))
            with jax.enable_x64(False):
                program = (
                    jax.jit(functools.partial(function, method=fx.Parallel())).lower(single, y).compile()
                )
                error = disagreement(expected, jax.device_get(program(single, y)))
            memory = program.memory_analysis()
            megabytes = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6
            print(f"| {family} {name} | {megabytes:,.0f} | {error:.0e} |", flush=True)
