import collections
import hashlib
import http.server
import threading
import types

import pooch
import pytest

from hwaware import InputError
from hwaware.data import Task, load_beats, synthetic_ecg
from hwaware.data.ecg import _download


@pytest.fixture
def server(tmp_path, monkeypatch, write_record):
    """A loopback stand-in for PhysioNet. `faults[name]` lists how its next answers go wrong."""
    recording, marks = synthetic_ecg(beats=10)
    path = write_record("100", {"MLII": recording.samples}, 360, (marks.sample, marks.symbol))
    files = {file.name: file.read_bytes() for file in path.parent.iterdir()}
    hashes = {name[4:]: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    faults, requests = collections.defaultdict(list), []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path[1:]
            requests.append(name)
            fault, data = faults[name].pop() if faults[name] else None, files.get(name, b"")
            self.send_response(503 if fault == "busy" else 200 if data else 404)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write({"cut": data[:5], "corrupt": data[::-1]}.get(fault, data))

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("HWAWARE_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_download, "MITDB_URL", f"http://127.0.0.1:{httpd.server_port}/")
        monkeypatch.setattr(_download, "SHA256", {"100": hashes})
        monkeypatch.setattr(_download, "_WAITS_S", (0, 0))
        folder = tmp_path / "cache" / "mitdb-1.0.0"
        yield types.SimpleNamespace(
            files=files, faults=faults, requests=requests, folder=folder, httpd=httpd
        )
        httpd.shutdown()


@pytest.mark.parametrize("listed", [None, "100.dat", "x_mitdb/x_108.dat"])
def test_files_are_fetched_once_whatever_the_server_lists(server, capsys, listed):
    if listed:
        server.files["SHA256SUMS.txt"] = f"{'0' * 64} {listed}\n".encode() * 500
    for _ in range(2):
        assert len(load_beats("mitdb", Task())) == 10
    assert sorted(server.requests) == ["100.atr", "100.dat", "100.hea"]
    (server.folder / "100.dat").write_bytes(b"damaged")
    assert len(load_beats("mitdb", Task())) == 10
    assert server.requests[3:] == ["100.dat"]
    assert not capsys.readouterr().out


@pytest.mark.parametrize("fault", ["busy", "cut", "corrupt"])
def test_a_bad_answer_is_retried_and_never_kept(server, fault):
    server.faults["100.dat"] = [fault] * 5
    with pytest.raises(InputError, match=r"100\.dat.*--data FOLDER"):
        load_beats("mitdb", Task())
    assert {file.name for file in server.folder.iterdir()} <= set(server.requests) - {"100.dat"}
    assert len(load_beats("mitdb", Task())) == 10
    assert server.requests.count("100.dat") == 6


def test_a_file_that_stays_corrupt_is_refused_for_its_checksum(server):
    server.faults["100.atr"] = ["corrupt"] * 3
    with pytest.raises(InputError, match=r"100\.atr.*checksum is wrong"):
        load_beats("mitdb", Task())


def test_an_interrupted_download_goes_on_where_it_stopped(server, monkeypatch):
    download = pooch.HTTPDownloader.__call__

    def interrupted(self, url, *others):
        download(self, url, *others)
        if url.endswith(".dat"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pooch.HTTPDownloader, "__call__", interrupted)
        load_beats("mitdb", Task())
    kept = {file.name for file in server.folder.iterdir()}
    assert kept == set(server.requests) - {"100.dat"}
    server.requests.clear()
    assert len(load_beats("mitdb", Task())) == 10
    assert set(server.requests) == set(server.files) - kept


def test_an_older_cache_is_used_offline_and_its_other_files_are_not(server):
    server.folder.mkdir(parents=True)
    others = {"SHA256SUMS.txt": b"a list", "tmp1a2b": b"half", "999.hea": b"?", "7.atr": b"?"}
    for name, data in {**server.files, **others}.items():
        (server.folder / name).write_bytes(data)
    assert len(load_beats("mitdb", Task())) == 10
    assert not server.requests


def test_offline_it_says_how_to_pass_a_folder(server):
    server.httpd.shutdown()
    server.httpd.server_close()
    with pytest.raises(InputError, match=r"offline.*--data FOLDER"):
        load_beats("mitdb", Task())


def test_the_shipped_hashes_are_those_of_the_database(real_data):
    found = collections.defaultdict(dict)
    for file in (real_data / "mitdb").glob("[0-9][0-9][0-9].*"):
        found[file.stem][file.suffix[1:]] = hashlib.sha256(file.read_bytes()).hexdigest()
    assert len(found) == 48
    assert found == _download.SHA256
