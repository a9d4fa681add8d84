import jax
import pytest

from tests.conformance.subject import Subject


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
