"""What a long run shows, on a terminal and elsewhere."""

import logging
import re
import sys
import time
from argparse import Namespace

import pytest

from fem_fit.cli import progress
from fem_fit.cli.console import Outcome, run_command
from fem_fit.errors import warn


@pytest.fixture
def shown(monkeypatch, capsys):
    def command(_):
        logging.getLogger("fem_fit").info("early stage")
        logging.getLogger("fem_fit").info("long stage")
        time.sleep(0.6)
        warn("mind this")
        logging.getLogger("fem_fit").info("last stage")
        return Outcome({}, {"done": "yes"})

    def shown(patience=0.1, quiet=False):
        monkeypatch.setattr(progress, "PATIENCE", patience)
        assert run_command(command, Namespace(quiet=quiet, json=False)) == 0
        printed = capsys.readouterr()
        assert printed.out == "done       yes\n"
        return printed.err

    return shown


def test_plain_lines_begin_with_the_stage_that_lasts(shown):
    warning = "fem-fit: warning: mind this\n"
    assert re.fullmatch(rf"\[ +\d+ s\] long stage\n{warning}\[ +\d+ s\] last stage\n", shown())
    assert shown(patience=60) == shown(quiet=True) == warning


def test_a_terminal_has_one_live_line_which_is_wiped(shown, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    printed = shown()
    assert "s] last stage" in printed and "fem-fit: warning: mind this\n" in printed
    assert printed.endswith("\x1b[2K")  # which erases the line
