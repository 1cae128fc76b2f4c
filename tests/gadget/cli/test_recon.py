import subprocess
import sys

import pytest

from gadget.cli import main
from ir2d2_core.errors import InputError
from tests.support.scans import Scan, base_scan, error, header_xml, phantom_image, read_images
from tests.support.serving import run_cli

QUICK = ("--set", "method=gridding")


@pytest.fixture
def source(tmp_path):
    patient = "<subjectInformation><patientName>Doe</patientName></subjectInformation>"
    return Scan(base_scan().acquisitions, header_xml(extra=patient)).write(tmp_path / "[bold]in.h5")


def test_a_fresh_process_with_default_settings(source, tmp_path):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "gadget.cli",
        "recon",
        source,
        "-o",
        tmp_path / "out.h5",
    ]
    done = subprocess.run([*command, "--verbose"], capture_output=True, text=True, check=True)
    (image,) = read_images(tmp_path / "out.h5")
    assert error(image.data[0, 0], phantom_image()) < 0.08 and image.meta["ir2d2_method"] == [
        "ir2d2",
        "default",
    ]
    assert "residuals" in done.stderr and "Doe" not in done.stderr and not done.stdout
    assert not {"scipy", "matplotlib"} & {
        line.rpartition("|")[2].strip() for line in done.stderr.splitlines()
    }


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "gadget.cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "recon" in done.stdout and "typer" in imported and not imported & {"numpy", "pydantic", "torch"}


def test_an_output_is_overwritten_only_by_force_and_an_input_never(source, tmp_path, capsys):
    output = tmp_path / "out.h5"
    output.write_text("old")
    assert run_cli("recon", source, "-o", output, *QUICK) == 1 and output.read_text() == "old"
    assert run_cli("recon", source, "-o", output, "--force", *QUICK) == 0 and len(read_images(output)) == 1
    capsys.readouterr()
    assert run_cli("recon", source, "-o", source, "--force", *QUICK) == 1
    assert capsys.readouterr().err == f"Error: {source} is an input. Choose another name for the output.\n"


def test_an_error_is_one_plain_line_unless_verbose(source, capsys):
    words = ["recon", str(source), "-o", "out.h5", "--set", "a\x1b[2J\nb=1"]
    assert run_cli(*words) == 1
    said = capsys.readouterr().err
    assert said.count("\n") == 1 and "\x1b" not in said
    with pytest.raises(InputError):
        main([*words, "--verbose"])


def test_the_bar_on_a_terminal(source, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert run_cli("recon", source, "-o", tmp_path / "out.h5", *QUICK) == 0
    assert "Frames done: 1" in capsys.readouterr().err
