"""Downloads, against a server on loopback."""

import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
import rdata

import gravest as gv
from gravest.cli._main import main
from gravest.data.sources import _download
from gravest.data.sources._conversions import CONVERSIONS


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A mirror with a small stand-in for the trade data, and a catalogue that lists it."""
    folder = tmp_path / "mirror/owner/project/abc"
    folder.mkdir(parents=True)
    (folder / "plain file.csv").write_text("a,b\n1,2\n")
    frame = pd.DataFrame({"exporter": ["NAM", "ARG"], "year": 1986.0, "trade": [0.5, 2.0]})
    rdata.write_rda(folder / "trade.rda", {"agtpa": frame.astype({"exporter": object})})
    names = {"plain.csv": "plain file.csv", "sources/agtpa_applications.rda": "trade.rda"}
    files = {
        local: [path, hashlib.sha256((folder / path).read_bytes()).hexdigest()]
        for local, path in names.items()
    }
    entry = {
        "about": "",
        "sources": [{"repository": "owner/project", "commit": "abc", "files": files}],
    }
    monkeypatch.setattr(_download, "catalogue", lambda: {"trade": entry})
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    httpd = HTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=tmp_path / "mirror"))
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()

    def stop():
        httpd.shutdown()
        httpd.server_close()

    yield f"http://127.0.0.1:{httpd.server_port}", folder, stop
    stop()


def test_get_downloads_checks_and_converts(server, tmp_path, monkeypatch):
    url, _, stop = server
    monkeypatch.delenv("GRAVEST_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="0"):
        main(["data", "get", "trade", "--mirror", url])
    assert (tmp_path / "data_raw/trade/plain.csv").read_text() == "a,b\n1,2\n"
    converted = gv.read_table(tmp_path / "data_raw/trade/agtpa.csv.gz")
    assert converted.to_numpy().tolist() == [["NAM", 1986, 0.5], ["ARG", 1986, 2.0]]
    stop()
    assert gv.get_data("trade", mirror=url).name == "trade"


def test_a_wrong_download_is_discarded_and_a_changed_file_is_kept(server, tmp_path):
    url, folder, _ = server
    (folder / "plain file.csv").write_text("something else")
    with pytest.raises(gv.DataError, match="does not have the expected SHA-256"):
        gv.get_data("trade", tmp_path / "out", mirror=url)
    assert not list((tmp_path / "out/trade").iterdir())
    (tmp_path / "out/trade/plain.csv").write_text("my edits")
    with pytest.raises(gv.DataError, match="differs from the published file"):
        gv.get_data("trade", tmp_path / "out", mirror=url)
    assert (tmp_path / "out/trade/plain.csv").read_text() == "my edits"


def test_only_the_missing_conversions_are_written(server, tmp_path, monkeypatch):
    tables = [pd.DataFrame({"a": [1]}), pd.DataFrame({"b": [2]})]
    monkeypatch.setitem(CONVERSIONS, "trade", (["a.csv", "b.csv"], lambda _: tables))
    folder = gv.get_data("trade", tmp_path / "out", mirror=server[0])
    (folder / "a.csv").write_text("my edits")
    (folder / "b.csv").unlink()
    gv.get_data("trade", tmp_path / "out", mirror=server[0])
    assert [(folder / name).read_text() for name in ("a.csv", "b.csv")] == ["my edits", "b\n2\n"]


def test_a_broken_link_is_not_replaced(server, tmp_path):
    (link := tmp_path / "out/trade/plain.csv").parent.mkdir(parents=True)
    link.symlink_to(tmp_path / "unmounted.csv")
    with pytest.raises(gv.DataError, match="leads nowhere"):
        gv.get_data("trade", tmp_path / "out", mirror=server[0])
    assert link.is_symlink()


def test_offline_it_says_which_file_to_put_where(server, tmp_path):
    url, _, stop = server
    stop()
    with pytest.raises(gv.DataError, match="no connection") as caught:
        gv.get_data("trade", tmp_path / "out", mirror=url)
    assert (
        f"{url}/owner/project/abc/plain%20file.csv\n    as {tmp_path}/out/trade/plain.csv"
        in str(caught.value)
    )
    assert "sources/agtpa_applications.rda" in str(caught.value)


def test_the_catalogues_hashes_are_those_of_the_real_files(data_folder):
    checked = 0
    for name, entry in _download.catalogue().items():
        for local, (_, sha256) in (
            item for source in entry["sources"] for item in source["files"].items()
        ):
            if not local.startswith("sources/"):
                assert (
                    hashlib.sha256((data_folder / name / local).read_bytes()).hexdigest() == sha256
                )
                checked += 1
    assert checked == 59


def test_shift_share_conversion(tmp_path):
    regions = pd.DataFrame(
        {"shock": [0.5, 1.5], "t2": [False, True], "division": pd.Categorical(["6", "1"])}
    )
    parts = {
        "reg": regions,
        "sic": np.array([2011.0, 2015.0]),
        "W": np.array([[0, 0.25], [0.5, 0]]),
    }
    rdata.write_rda(tmp_path / "ADH.rda", {"ADH": parts})
    converted, shares = CONVERSIONS["shift_share"][1](tmp_path)
    assert converted.to_csv(index=False) == "row,shock,t2,division\n0,0.5,0,6\n1,1.5,1,1\n"
    assert shares.to_csv(index=False) == "row,sector,sic,share\n0,1,2015,0.25\n1,0,2011,0.5\n"


def test_visits_conversion(tmp_path):
    tables = {
        "trips_est": {"userid_num": [1, 1, 2, 1], "venue_num": [7, 8, 7, 9]},
        "users_est": {"userid_num": [2, 1], "geoid11_home": ["B", "A"], "geoid11_work": ["A", "A"]},
        "venues_est": {"venue_num": [7, 8, 9], "geoid11": ["B", "B", "A"]},
        "geoid11_coords": {
            "geoid11": list("AAABC"),
            "_X": [np.nan, 0, 4, 9, 5],
            "_Y": [np.nan, 2, 4, 1, 5],
        },
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_stata(tmp_path / f"{name}.dta", write_index=False)
    visits, tracts = CONVERSIONS["nyc_visits"][1](tmp_path)
    assert visits.to_csv(index=False) == "home,work,venue,visits\nA,A,A,1\nA,A,B,2\nB,A,B,1\n"
    assert tracts.to_csv(index=False) == "tract,x,y\nA,2,3\nB,9,1\n"
