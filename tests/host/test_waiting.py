import sys
import threading

import jax.numpy as jnp
import pytest

from filtrax.core.compiling import jit
from filtrax.host import waiting


def program():
    """Its tracing lasts until any timer that is due has gone off."""

    @jit
    def negated(number):
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer) and thread.interval == 0:
                thread.join()
        return -number

    return lambda: negated(jnp.ones(()))


@pytest.mark.parametrize(
    ("terminal", "patience", "shown"), [(True, 0, True), (False, 0, False), (True, 1e6, False)]
)
def test_only_a_long_wait_in_a_terminal_is_announced(capsys, monkeypatch, terminal, patience, shown):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(waiting, "PATIENCE_SECONDS", patience)
    call = program()
    call()
    said = capsys.readouterr()
    assert not said.out and said.err.count("compiling") == shown and said.err.endswith(" \r") == shown
    call()
    assert not capsys.readouterr().err
