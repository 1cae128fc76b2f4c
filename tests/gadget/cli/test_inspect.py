import re

from tests.support.scans import Scan, golden, header_xml, lines, phantom_kspace, radial, read_images
from tests.support.serving import run_cli

KSPACE = phantom_kspace(radial(golden(), delays=(0.5, 0.5, 0)))
XML = header_xml(
    system="<systemVendor>SIEMENS</systemVendor>",
    extra="<subjectInformation><patientName>Doe</patientName></subjectInformation>",
)


def test_each_assumption_is_shown_with_its_source_and_goes_into_the_image(tmp_path, capsys):
    source = Scan(lines(KSPACE[:, :3], flags=[23]) + lines(KSPACE), XML).write(tmp_path / "in.h5")
    settings = ("--set", "trajectory.oversampling=2", "--set", "method=gridding")
    assert run_cli("inspect", source, *settings) == 0
    shown = capsys.readouterr().out
    rows = {
        name: [value, origin] for name, origin, value in re.findall(r"(?m)^  (.+?)  +(\w+)  +(.+)$", shown)
    }
    assert rows["trajectory"] == ["radial, step 111.246° (golden)", "detected"]
    assert rows["fourier sign"] == ["data conjugated", "default"]
    assert (rows["oversampling"], rows["matrix"]) == (["2", "set"], ["64 x 64", "stored"])
    assert "3 navigator" in shown and "Doe" not in shown

    assert run_cli("recon", source, "-o", tmp_path / "out.h5", *settings) == 0
    meta = read_images(tmp_path / "out.h5")[0].meta
    for name in ("trajectory", "fourier sign", "oversampling", "gradient delays", "spoke index", "noise"):
        assert meta[f"ir2d2_{name.replace(' ', '_')}"] == rows[name]


def test_a_refused_file_is_still_described(tmp_path, capsys):
    assert run_cli("inspect", Scan(lines(KSPACE[:, :4])).write(tmp_path / "in.h5")) == 1
    said = capsys.readouterr()
    assert "4 lines of 128 samples, 8 channels" in said.out and "trajectory.angle" in said.err
