import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pooch
import pytest

from cqivformula import CQIVError, datasets

FRAME = pd.DataFrame({"alcohol": [0.0, 0.25]})


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve a small stand-in for the Engel file on loopback, and give its path."""
    path = tmp_path / "served" / "alcoholengel.dta"
    path.parent.mkdir()
    FRAME.to_stata(path, write_index=False)
    handler = partial(SimpleHTTPRequestHandler, directory=path.parent)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        root = f"http://127.0.0.1:{server.server_port}"
        checksum = hashlib.sha256(path.read_bytes()).hexdigest()
        monkeypatch.setattr(datasets, "_URLS", (f"{root}/gone", f"{root}/{path.name}"))
        monkeypatch.setattr(datasets, "_SHA256", checksum)
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setattr("pooch.core.time.sleep", lambda seconds: None)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("CQIVFORMULA_DATA", raising=False)
        yield path
        server.shutdown()


def test_engel_is_the_published_sample(engel):
    assert len(engel) == 1655
    assert (engel["alcohol"] == 0).mean() == pytest.approx(0.156, abs=5e-4)


def test_the_download_tries_each_address_and_is_cached(served):
    pd.testing.assert_frame_equal(datasets.engel(), FRAME, check_index_type=False)
    served.unlink()
    pd.testing.assert_frame_equal(datasets.engel(), FRAME, check_index_type=False)


def test_a_download_with_another_checksum_is_refused(served):
    served.write_bytes(b"a login page")
    with pytest.raises(CQIVError, match=r"404.*; SHA256 hash"):
        datasets.engel()


def test_a_failed_download_says_where_to_put_the_file(served):
    served.unlink()
    with pytest.raises(CQIVError, match=r"cache.alcoholengel\.dta.*CQIVFORMULA_DATA"):
        datasets.engel()


def test_a_cache_that_cannot_be_written_is_named(served, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    with pytest.raises(CQIVError, match=r"Errno.*cache"):
        datasets.engel()


def test_the_named_folder_is_read_and_checked(served, monkeypatch):
    monkeypatch.setenv("CQIVFORMULA_DATA", str(served.parent))
    assert datasets.engel()["alcohol"].tolist() == [0, 0.25]
    served.write_bytes(b"something else")
    with pytest.raises(CQIVError, match="checksum differs"):
        datasets.engel()
    served.unlink()
    with pytest.raises(CQIVError, match="does not exist"):
        datasets.engel()


@pytest.mark.parametrize("heteroskedastic", [False, True])
def test_simulate_follows_its_design(heteroskedastic):
    data = datasets.simulate(100_000, heteroskedastic=heteroskedastic, censored=0)
    v = (data["d"] - data["z"] - data["w"]) / (1 + heteroskedastic * data["w"])
    errors = [v, data["y"] - data["d"] - data["w"], data["z"]]
    expected = [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]]
    assert np.cov(errors) == pytest.approx(np.array(expected), abs=0.02)
    assert (data["w"] == data["w"].max()).mean() == pytest.approx(0.05)


def test_simulate_censors_as_in_the_paper_and_follows_its_seed():
    data = datasets.simulate(100_000, 3)
    assert (data["y"] == data["c"]).mean() == pytest.approx(0.38)
    assert data["c"][0] == pytest.approx(1.60, abs=0.06)
    assert data.equals(datasets.simulate(100_000, 3))
    assert not data.equals(datasets.simulate(100_000, 4))


@pytest.mark.parametrize("bad", [{"n": 0}, {"n": 2.5}, {"seed": "a"}, {"rho": 2}])
def test_simulate_names_a_bad_argument(bad):
    with pytest.raises(CQIVError, match=f"{next(iter(bad))}="):
        datasets.simulate(**bad)
