"""The real programs against our server, on loopback. Each test runs if its programs are on PATH.

`python-ismrmrd-client` stands for a launcher of python-ismrmrd-server's client.py. Gadgetron listens on
every interface unless it was built not to, so run these tests with such a build or behind a firewall.
"""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from importlib.resources import files
from pathlib import Path

import numpy as np
import psutil
import pytest

from ir2d2_core.catalogue import installed_weights
from tests.support.serving import (
    LOOPBACK,
    PATIENCE_S,
    assert_same_images,
    read_all_images,
    run_cli,
    running,
    serving,
    wait_for,
    write_raw,
)
from tests.support.streams import (
    CAPTURES,
    CINE_FRAMES,
    measurement,
    noise_lines,
    radial_scan,
    small_cine,
    with_elements,
)
from tests.support.tools import needs

CLIENT, FIRE_CLIENT, GADGETRON = "gadgetron_ismrmrd_client", "python-ismrmrd-client", "gadgetron"
METHOD = "ir2d2" if installed_weights() else "jsense"


@pytest.fixture(scope="module", params=["slices", "cine"])
def raw(request, tmp_path_factory):
    path = tmp_path_factory.mktemp(request.param) / "raw.h5"
    return write_raw(path, *(radial_scan(slices=2) if request.param == "slices" else small_cine()))


@pytest.fixture(scope="module")
def port():
    with serving(f"method={METHOD}") as port:
        yield port


def recon(source, folder, *options):
    assert run_cli("recon", source, "-o", folder / "recon.h5", "--set", f"method={METHOD}", *options) == 0
    return read_all_images(folder / "recon.h5")


def client(port, folder, *arguments):
    """What Gadgetron's client printed. Its images are in `folder`/out.h5."""
    command = [
        CLIENT,
        "-a",
        LOOPBACK,
        "-p",
        port,
        "-t",
        2000,
        "-o",
        folder / "out.h5",
        "-G",
        "dataset",
        *arguments,
    ]
    for _ in range(5):
        result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE_S)
        if "Bad file descriptor" not in result.stderr:  # its own race when it connects
            break
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def chain(name, folder, swaps=(), **properties):
    """A shipped chain with more properties."""
    text = (files("ir2d2_config") / name).read_text()
    ours = '<property name="config" value="ir2d2"/>'
    added = "".join(f'<property name="{key}" value="{value}"/>' for key, value in properties.items())
    for old, new in [(ours, added or ours), *swaps]:
        assert old in text
        text = text.replace(old, new)
    (folder / name).write_text(text)
    return folder / name


@contextlib.contextmanager
def storage_server():
    """The address of a stand-in for Gadgetron's storage, which keeps the last thing that it was given."""
    kept = []

    class Handler(BaseHTTPRequestHandler):
        def reply(self, status, body):
            self.send_response(status)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            self.wfile.write(body)

        def do_GET(self):
            self.reply(*((200, b"") if "health" in self.path else (200, kept[-1]) if kept else (404, b"")))

        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            while "Content-Length" not in self.headers and (size := int(self.rfile.readline(), 16)):
                body += self.rfile.read(size + 2)[:-2]
            kept.append(body)
            item = dict.fromkeys(("subject", "location", "data", "contentType"), "")
            self.reply(201, json.dumps(item | {"lastModified": "2025-01-01T00:00:00Z"}).encode())

    with HTTPServer((LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://{LOOPBACK}:{server.server_port}"
        server.shutdown()


@contextlib.contextmanager
def gadgetron(folder, storage=("--disable_storage", "1"), **environment):
    with socket.create_server((LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    environment = {
        **os.environ,
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(CAPTURES.parents[1]),
        **environment,
    }
    command = [GADGETRON, "--port", str(port), *storage, "--dir", str(folder)]
    with running(command, folder / "gadgetron.log", env=environment) as process:
        wait_for(lambda: psutil.Process(process.pid).net_connections())
        yield port


@needs(CLIENT)
@pytest.mark.parametrize(("options", "tolerance"), [([], 1e-5), (["-P", 24], 1e-2), (["-T", 1e-4], 1e-2)])
def test_gadgetrons_client(port, raw, tmp_path, options, tolerance):
    printed = client(port, tmp_path, "-f", raw, "-c", "ir2d2.xml", *options)
    assert_same_images(read_all_images(tmp_path / "out.h5"), recon(raw, tmp_path), tolerance)
    assert (
        printed.count("\nINFO     Frame") == (CINE_FRAMES if "cine" in str(raw) else 2)
        and "\0" not in printed
    )


@needs(CLIENT)
def test_gadgetrons_client_with_a_chain_waveforms_and_a_noise_scan(port, tmp_path):
    noise = write_raw(
        tmp_path / "noise.h5", measurement(radial_scan()[0], "1_2_3"), noise_lines([1, 2, 4, 9])
    )
    scan = shutil.copy(CAPTURES / "radial_wave_dep.h5", tmp_path)
    client(port, tmp_path, "-f", noise, "-c", "default_measurement_dependencies.xml")
    printed = client(port, tmp_path, "-f", scan, "-C", chain("ir2d2.xml", tmp_path, outputcomplex="true"))
    assert "Min sigma = 0.9" in printed or "Min sigma = 1.0" in printed
    expected = recon(scan, tmp_path, "--noise", noise, "--set", "output.complex=true")
    assert_same_images(read_all_images(tmp_path / "out.h5"), expected)


@needs(CLIENT)
def test_gadgetrons_client_prints_answers_and_errors(port, raw, tmp_path):
    assert "ir2d2 " in client(port, tmp_path, "--info", "gadgetron::version")
    assert "ERROR    Unknown config 'default.xml'" in client(port, tmp_path, "-f", raw)


@needs(FIRE_CLIENT)
@pytest.mark.parametrize("preset", ["ir2d2", "scanner"])
def test_fires_client(port, raw, tmp_path, preset):
    (tmp_path / f"{preset}.json").write_text(json.dumps({"parameters": {"outputcomplex": "True"}}))
    command = [
        FIRE_CLIENT,
        "-a",
        LOOPBACK,
        "-p",
        str(port),
        "-c",
        preset,
        "-G",
        "dataset",
        "-o",
        "out.h5",
        raw,
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=PATIENCE_S)
    expected = recon(raw, tmp_path, "--config", preset, "--set", "output.complex=true")
    assert_same_images(read_all_images(tmp_path / "out.h5"), expected)


@needs(CLIENT, GADGETRON)
def test_gadgetron_executes_us(raw, tmp_path):
    with gadgetron(tmp_path) as port:
        client(port, tmp_path, "-f", raw, "-C", chain("ir2d2.xml", tmp_path, method=METHOD))
        printed = client(port, tmp_path, "-f", raw, "-C", chain("ir2d2.xml", tmp_path, metod="jsense"))
    assert_same_images(read_all_images(tmp_path / "out.h5"), recon(raw, tmp_path))
    assert "Did you mean method" in printed


@needs(CLIENT, GADGETRON)
def test_gadgetron_whitens_with_a_noise_scan_from_its_storage(tmp_path):
    header, readouts = radial_scan()
    labels = "".join(
        f"<coilLabel><coilNumber>{n}</coilNumber><coilName>c{n}</coilName></coilLabel>" for n in range(4)
    )
    header = with_elements(header, "</acquisitionSystemInformation>", labels)
    noise = write_raw(tmp_path / "noise.h5", measurement(header, "1_2_3_4"), noise_lines([2, 2, 2, 2]))
    config, peaks = chain("ir2d2_noise.xml", tmp_path, method=METHOD), []
    with storage_server() as address, gadgetron(tmp_path, ("--storage_address", address)) as port:
        client(port, tmp_path, "-f", noise, "-C", config)
        for dependency in (None, "1_2_3_4"):
            scan = write_raw(
                tmp_path / f"{dependency}.h5", measurement(header, "1_2_3_5", dependency), readouts
            )
            (tmp_path / "out.h5").unlink(missing_ok=True)
            client(port, tmp_path, "-f", scan, "-C", config)
            peaks.append(read_all_images(tmp_path / "out.h5")[0].data.max())
    assert peaks[1] / peaks[0] == pytest.approx(0.5, rel=0.3)  # It also scales for the bandwidth.
    assert "not here" not in (tmp_path / "gadgetron.log").read_text()


@needs(CLIENT, GADGETRON)
@pytest.mark.parametrize("preset", ["ir2d2", "scanner"])
def test_gadgetron_connects_to_us(port, raw, tmp_path, preset):
    config = chain("ir2d2_connect.xml", tmp_path, [("9003", str(port))], config=preset)
    with gadgetron(tmp_path) as outer:
        client(outer, tmp_path, "-f", raw, "-C", config)
    assert_same_images(read_all_images(tmp_path / "out.h5"), recon(raw, tmp_path, "--config", preset))


@needs(CLIENT, GADGETRON)
def test_a_failed_frame_reaches_the_client_through_gadgetron_with_the_other_frames(port, tmp_path):
    header, readouts = radial_scan(slices=3)
    for readout in readouts[:16]:
        readout.data[:] = np.nan
    damaged = write_raw(tmp_path / "raw.h5", header, readouts)
    with gadgetron(tmp_path) as outer:
        printed = client(
            outer, tmp_path, "-f", damaged, "-C", chain("ir2d2_connect.xml", tmp_path, [("9003", str(port))])
        )
    assert "ERROR" in printed and "ir2d2: " in printed
    assert sorted(image.slice for image in read_all_images(tmp_path / "out.h5")) == [1, 1, 2, 2]


@needs(CLIENT, GADGETRON)
def test_gadgetron_distributes_slices_to_two_workers(tmp_path):
    raw = write_raw(tmp_path / "raw.h5", *radial_scan(slices=4))
    kept = [tmp_path / "first", tmp_path / "second"]
    with contextlib.ExitStack() as stack:
        workers = []
        for folder in kept:
            folder.mkdir()
            workers.append(f"{LOOPBACK}:{stack.enter_context(serving(worker=True, raw_folder=folder))}")
        (tmp_path / "workers.json").write_text(json.dumps(workers))
        port = stack.enter_context(
            gadgetron(tmp_path, GADGETRON_REMOTE_WORKER_COMMAND=f"cat {tmp_path}/workers.json")
        )
        client(port, tmp_path, "-f", raw, "-C", chain("ir2d2_distributed.xml", tmp_path, method=METHOD))
    assert_same_images(read_all_images(tmp_path / "out.h5"), recon(raw, tmp_path))
    assert [len(list(folder.iterdir())) for folder in kept] == [2, 2]
