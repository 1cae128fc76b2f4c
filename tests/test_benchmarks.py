import importlib
import json
import pkgutil
import shutil
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest
import torch

import benchmarks


@pytest.mark.parametrize("name", [each.name for each in pkgutil.iter_modules(benchmarks.__path__)])
def test_each_benchmark_imports_and_says_what_it_measures(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__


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
