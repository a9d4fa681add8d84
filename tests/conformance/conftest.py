import jax
import pytest

from tests.conformance.subject import ONE_OF_EACH_KIND, Subject

# Half of the suite's time. Each repeats, in another setting, a check that every case always gets.
COSTLY = {
    "test_a_batch_sharded_on_a_mesh",
    "test_an_eager_call_is_padded_and_nothing_shows_it",
    "test_an_eager_fit_has_the_gradient_of_the_true_length",
    "test_debug_nans_is_quiet",
    "test_float32",
    "test_gradient_of_the_laws_matches_finite_differences",
    "test_jacfwd",
    "test_long_likelihood_equals_the_filter",
    "test_nested_vmap",
    "test_second_derivatives_match_finite_differences",
    "test_shard_map",
    "test_the_accelerator_route_under_strict_promotion",
    "test_vmap_of_grad",
    "test_vmap_with_own_parameters",
}
# The others differ from these only in what is done before the scan.
ALWAYS_PARALLEL = {
    "kalman",
    "kalman-driven-factored",
    "hmm-gaussian",
    "hmm-sparse",
    "hmm-independent-driven",
    "markov-autoregression",
    "arima",
}


def pytest_itemcollected(item):
    if (
        item.originalname == "test_parallel_equals_the_scan"
        and item.callspec.params["subject"] not in ALWAYS_PARALLEL
    ):
        item.add_marker("exhaustive")
    if item.originalname in COSTLY and item.callspec.params["subject"] not in ONE_OF_EACH_KIND:
        item.add_marker("exhaustive")


@pytest.fixture(scope="session")
def subject(request):
    jax.clear_caches()
    return Subject(request.param)


@pytest.fixture(autouse=True)
def settings(request, monkeypatch):
    if "subject" in request.fixturenames:
        for name, value in request.getfixturevalue("subject").case.settings:
            monkeypatch.setattr(name, value)


@pytest.fixture(scope="module")
def forget_compilations():
    """Here each new subject does so, since several modules share its programs."""
