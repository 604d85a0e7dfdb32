"""A saved fit that is inconsistent or oversized gets an InputError, soon and in little memory."""

import io
import time
import tracemalloc
import zipfile
from pathlib import Path

import damage
import numpy as np
import pytest
from numpy.lib import format as npy
from numpy.testing import assert_array_equal

import fem_fit as ff
from fem_fit.saving import archive

SAVED = Path(__file__).parents[1] / "saved"
WEIGHTS = "field/weights.npy"
LEVELS = ("observations", 0, "covariates", 1, "levels")


def header(*shape, kind="<f8"):
    about = {"descr": kind, "fortran_order": False, "shape": shape}
    npy.write_array_header_1_0(buffer := io.BytesIO(), about)
    return buffer.getvalue()


def refuse(path, words):
    tracemalloc.start()
    started = time.process_time()
    try:
        with pytest.raises(ff.InputError, match=words):
            ff.load(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**25 and time.process_time() - started < 10


@pytest.mark.parametrize(
    "kind",
    [
        *("meshless", "totals_on_a_map", "trimmed_with_walls", "transport"),
        *("format_2/layers", "format_2/raster_on_a_map", "format_2/empty_ancillary"),
        *("format_2/series_of_counts", "format_2/faults_and_creases", "format_2/globe_vectors"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_one_change_gives_a_usable_fit_or_one_line(kind, tmp_path, rng):
    members, path = damage.members_of(SAVED / f"{kind}.fit"), tmp_path / "a.fit"
    middle, refused = np.mean(ff.load(SAVED / f"{kind}.fit").domain.user_box, axis=0), 0
    changes = damage.changes(members)
    for i in rng.choice(len(changes), 40, replace=False):
        change, *arguments = changes[i]
        damage.write(path, change(members, *arguments))
        try:
            fit = ff.load(path)
            assert fit.summary() and len(fit.to_dataframe())
            one = fit if fit.times is None else fit.at(fit.times[0])
            assert one([middle]).shape[0] == 1, arguments
            if fit.effects.empty:
                assert one.gradient(middle).shape[-1:] == middle.shape, arguments
        except ff.InputError as error:
            assert "\n" not in str(error), arguments
            refused += 1
    assert refused >= 10


@pytest.mark.parametrize(
    ("kind", "change", "what", "how"),
    [
        ("meshless", damage.with_value, ("field", "order"), 100_000),
        ("meshless", damage.with_value, ("field", "shift"), None),
        ("meshless", damage.with_value, ("field", "solenoidal"), 7),
        ("meshless", damage.with_value, ("shape",), [10**9]),
        ("meshless", damage.with_value, ("field", "centres"), {"array": WEIGHTS}),
        ("splines", damage.with_value, ("space", "kind"), "argyris"),
        ("splines", damage.with_value, ("noise_variance",), -1),
        ("splines", damage.with_array, "field/coefficients.npy", "nan"),
        ("totals_on_a_map", damage.with_value, ("observations", 0, "count"), 10**10),
        ("totals_on_a_map", damage.with_value, ("coordinates", "crs"), None),
        ("totals_on_a_map", damage.with_array, "field/mesh/cells.npy", "zero"),
        ("format_2/log", damage.with_value, (*LEVELS, 0), None),
        ("format_2/log", damage.with_value, (*LEVELS, 0), 7),
        ("format_2/log", damage.with_value, ("summary", "solver"), 0),
    ],
)
def test_parts_that_disagree(kind, change, what, how, tmp_path):
    damage.write(tmp_path / "a.fit", change(damage.members_of(SAVED / f"{kind}.fit"), what, how))
    refuse(tmp_path / "a.fit", "damaged")


@pytest.mark.parametrize(
    ("name", "start", "padding", "method", "words"),
    [
        (WEIGHTS, header(10**14, 1), 0, zipfile.ZIP_DEFLATED, "that it claims"),
        (WEIGHTS, header(10**14, 0), 0, zipfile.ZIP_DEFLATED, "has the shape"),
        (WEIGHTS, header(10**14, kind="|S0"), 0, zipfile.ZIP_DEFLATED, "that it claims"),
        (WEIGHTS, header(10 * 2**20, 1), 80, zipfile.ZIP_DEFLATED, "would unpack to 80 MiB"),
        ("fit.json", b"{}", 8, zipfile.ZIP_DEFLATED, "would unpack to 8 MiB"),
        ("fit.json", b"[" * 100_000, 0, zipfile.ZIP_DEFLATED, "damaged"),
        ("more", b"", 0, zipfile.ZIP_BZIP2, "another method"),
    ],
    ids=range(7),
)
def test_sizes_that_are_claimed(name, start, padding, method, words, tmp_path):
    members = damage.members_of(SAVED / "meshless.fit") | {name: start + bytes(padding * 2**20)}
    damage.write(tmp_path / "a.fit", members, method)
    refuse(tmp_path / "a.fit", words)


def test_data_that_pack_too_well_are_saved_so_that_they_load(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "ALLOWANCE", 0)
    archive.write(tmp_path / "a.fit", {"zeros": np.zeros(10**5)}, 1)
    assert_array_equal(archive.read(tmp_path / "a.fit")["zeros"], np.zeros(10**5))
