"""Signals, encodings and full disks end a command in one line, or not at all."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import files_limited_to, mpirun, noisy_wave

from fem_fit.cli import main, points

FIT = "values t.csv --coords x,y --values höhe --order 2 --cells 3 --smoothing 1e-3 -q"
# As a scheduler would, while the grid is being written.
STOPPED = """
import os, signal, sys
from fem_fit.cli import main
def stop(event, arguments):
    if event == "open" and str(arguments[0]).endswith("a.csv") and "a" in (arguments[1] or ""):
        os.kill(os.getpid(), signal.SIGTERM)
sys.addaudithook(stop)
sys.exit(main())
"""


@pytest.fixture(autouse=True)
def table(folder):
    (x, y), values = noisy_wave(60)[0].T, noisy_wave(60)[1]
    columns = {"x": x, "y": y, "höhe": values, "größe": np.arange(60) % 7}
    pd.DataFrame(columns).to_csv("t.csv", index=False)
    Path("a.csv").write_text("old")


def assert_untouched():
    assert sorted(os.listdir()) == ["a.csv", "t.csv"] and Path("a.csv").read_text() == "old"


@pytest.mark.parametrize("ranks", [1, 2], ids=["one rank", "two ranks"])
def test_sigterm_ends_in_one_line(ranks):
    done = mpirun(ranks, "-c", STOPPED, *FIT.split(), "-o", "a.csv")
    assert (done.returncode, done.stderr) == (143, "fem-fit: terminated\n")
    assert_untouched()


@pytest.mark.parametrize(
    ("number", "word"), [(signal.SIGINT, "interrupted"), (signal.SIGTERM, "terminated")]
)
def test_a_signal_that_a_library_turns_into_an_error_is_still_one(
    number, word, monkeypatch, capsys
):
    def fit(*_, **__):
        try:
            signal.raise_signal(number)
        except KeyboardInterrupt:
            raise SystemError("returned a result with an exception set") from None

    monkeypatch.setattr(points, "fit", fit)
    before = signal.signal(number, signal.default_int_handler)  # a runner may ignore it
    try:
        assert main(FIT.split()) == 128 + number
    finally:
        assert signal.signal(number, before or signal.SIG_DFL) is signal.default_int_handler
    assert capsys.readouterr().err == f"fem-fit: {word}\n"


def test_what_the_output_cannot_encode_is_spelled_out(monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main([*FIT.split(), "--covariate", "größe"]) == 0
    assert b"h\\xf6he" in stream.buffer.getvalue() and b" +/- " in stream.buffer.getvalue()


def test_names_match_in_an_ascii_locale_and_a_closed_pipe_is_no_crash():
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "fem_fit", *FIT.split(), "--shape", "3", "-o", "a.csv"]
    done = subprocess.run(command, env=os.environ | plain, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")
    assert list(pd.read_csv("a.csv")) == ["x", "y", "höhe"]


def test_no_room_for_temporary_files_is_no_crash(capsys):
    with files_limited_to(100):  # Gmsh gets its outline in a file
        Path("d.csv").write_text("x,y\n-1,-1\n4,-1\n-1,4\n")
        status = main([*FIT.replace("--cells 3", "--size 1 --domain d.csv").split()])
    said = capsys.readouterr().err
    assert status == 1 and said.count("\n") == 1 and "Free some space, or set TMPDIR" in said
