import jax
import pytest


@pytest.fixture
def unoptimised():
    """For a test that shares no compilation with another, and so would be nearly all compiling."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
