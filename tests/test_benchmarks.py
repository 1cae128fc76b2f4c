import json
import shutil
import subprocess
import sys
from itertools import count
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch

from benchmarks import pages
from benchmarks.__main__ import main
from benchmarks.catalogue import SUITES
from benchmarks.quality import angles
from benchmarks.table import Table, figure

PARTS = {name: function for suite in SUITES.values() for name, function in suite.parts.items()}


@pytest.mark.parametrize("page", pages.pages(), ids=lambda page: page.relative_to(pages.ROOT).as_posix())
def test_a_page_has_the_figures_of_its_json(page):
    text = page.read_text("utf-8")
    assert text == pages.current(text), "run `python -m benchmarks pages`"


def test_a_figure_that_is_changed_on_either_side_is_noticed(tmp_path, monkeypatch):
    text = (pages.ROOT / "README.md").read_text("utf-8")
    edited = text.replace(" dB better", "9 dB better", 1)
    assert pages.current(edited) == text != edited
    monkeypatch.setattr(pages, "RESULTS", shutil.copytree(pages.RESULTS, tmp_path / "results"))
    table = pages.recorded("volumes")
    table.rows[0][1]["values"][0] += 6
    table.save(pages.RESULTS / "volumes.json", {})
    assert pages.current(text) != text


def test_each_result_comes_from_a_part_and_stands_once():
    shown = [
        block["name"] for page in pages.pages() for block in pages.BLOCK.finditer(page.read_text("utf-8"))
    ]
    recorded = {path.stem for path in pages.RESULTS.glob("*.json")}
    assert sorted(shown) == sorted([*recorded, "headlines"])
    assert recorded == PARTS.keys() - {"against-release"}
    assert all(callable(resolve_name(f"benchmarks.{function}")) for function in PARTS.values())


def test_a_part_writes_its_table_and_fails_on_a_missed_aim_or_a_lack(tmp_path, monkeypatch, capsys):
    def measure(given):
        table = Table(["Scan", "PSNR"])
        table.row("One", figure("{:+.1f} dB", -1.234))
        table.aim("Gain", -1.234, least=0 if given.split == "test" else -2)
        return table

    monkeypatch.setattr(angles, "angles", measure)
    assert [
        main(["quality", "angles", f"--split={each}", f"-o{tmp_path}"]) for each in ("test", "train")
    ] == [1, 0]
    assert "MISSED Gain: -1.234" in capsys.readouterr().out
    assert Table.load(tmp_path / "angles.json").markdown().endswith("| One | −1.2 dB |")
    assert main(["quality", "slices", f"-o{tmp_path}"]) and "Give --data" in capsys.readouterr().err


def test_the_paths_need_few_libraries_and_no_weights(tmp_path):
    for name in ("ir2d2_core", "benchmarks", "weights"):
        shutil.copytree(
            Path(__file__).parents[1] / name, tmp_path / name, ignore=shutil.ignore_patterns("*.safetensors")
        )
    script = """if True:
        import importlib, pathlib, sys, torch
        sys.modules.update(dict.fromkeys(["gadget", "sigpy", "ismrmrd", "h5py", "yaml", "numba", "llvmlite"]))
        sys.modules["ir2d2_weights"] = importlib.import_module("weights")
        from benchmarks.gpu_paths import paths
        (folder := pathlib.Path("scratch")).mkdir()
        chosen, absent = paths(folder, True)
        for name in ("best", "r2d2"):
            chosen[name].compare(*(chosen[name].run(torch.device("cpu")) for _ in range(2)))
        print(len(absent))
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.split() == ["12"], done.stderr


def test_the_check_of_a_device_goes_on_after_a_fault_that_shows_on_a_later_call(tmp_path, monkeypatch):
    from benchmarks import gpu, gpu_paths

    calls = count(1)
    chosen = {
        "late": gpu_paths.Way(lambda device: [1.0 + (next(calls) > 2)], gpu_paths._same_losses),
        "sound": gpu_paths.Way(lambda device: [float(torch.ones(3).sum())], gpu_paths._same_losses),
    }
    monkeypatch.setattr(gpu, "paths", lambda folder, quick: (chosen, []))
    monkeypatch.setattr(sys, "argv", ["gpu", "--device", "cpu", "-o", str(tmp_path / "out.json")])
    with pytest.raises(SystemExit, match="True"):
        gpu.main()
    report = json.loads((tmp_path / "out.json").read_text())
    assert report["failed"] == ["late"] and "on the CPU [1.0]" in report["paths"]["late"]["traceback"]
    assert report["paths"]["sound"]["profile"] and report["paths"]["sound"]["peak_bytes"] > 1e6
