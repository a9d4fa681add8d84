import sys
import threading
from unittest import mock

import jax.numpy as jnp
import pytest

from filtrax.core.compiling import jit
from filtrax.host import notebook, progress, waiting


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


def test_a_notebooks_cell_gets_one_line_which_is_taken_back(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "IPython", ipython := mock.Mock())
    monkeypatch.setattr(notebook, "_latest", None)
    for module in (waiting, progress):
        monkeypatch.setattr(module, "PATIENCE_SECONDS", 0)
    program()()
    with progress.Progress("fits", 3, None) as bar:
        bar.update(1, "")
    (opened,) = ipython.display.display.call_args_list
    later = [call.args[0] for call in ipython.display.display.return_value.update.call_args_list]
    assert "compiling" in opened.args[0]["text/plain"] and not capsys.readouterr().err
    assert "fits 1/3" in later[-2]["text/plain"] and later[-1] == {}
