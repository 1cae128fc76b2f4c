import json
import shutil

import pytest
import torch

from ir2d2_core import InputError, reconstruct
from ir2d2_core.networks.weight_files import read_networks
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.tensor_files import read_metadata
from ir2d2_core.training import fit
from ir2d2_core.training.events import Finished
from ir2d2_core.training.gradients import Draw
from ir2d2_core.training.paper.recipe import PaperRecipe
from ir2d2_core.training.paper.trainer import PaperTrainer
from ir2d2_core.training.problem_store import ProblemStore
from ir2d2_core.training.run import train
from tests.support.scans import base_scan, error, read_images
from tests.support.serving import run_cli, serving
from tests.support.tensors import PAPER_METHODS, distance, phantom_data, write_image_folder
from tests.support.training import train_in_two_processes

CPU = torch.device("cpu")
KINDS = {"unet": "unet", "nc-pdnet": "cnn", "dds": "diffusion"}


def tiny(method, **changes):
    small = {"width": 4, "levels": 1, "blocks": 1, "body_width": 4}
    stages = {"iterations": 2} if method in ("r2d2", "ir2d2-paper") else {"rounds": 2}
    values = {"iterations": 2 if "net" in method and method != "unet" else 1, **stages}
    values |= {"image": small | {"kind": KINDS.get(method, "uwdsr")}, "maps": small | {"kind": "unet"}}
    values |= {"simulation": {"matrix": 48, "coils": (2, 4), "spokes": (10, 20), "loops": 1}, "kappa": "gain"}
    values |= {"problems": 2, "validation_problems": 1, "steps": 3, "batch": 3, "learning_rate": 2e-3}
    return PaperRecipe(method=method, **values | changes)


def start(recipe, images, folder):
    return train(recipe, images, folder / "w.safetensors", folder / "work", CPU)


def tensors(folder):
    return torch.cat(
        [each.flatten() for each in read_networks(folder / "w.safetensors").state_dict().values()]
    )


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_image_folder(tmp_path_factory.mktemp("data") / "images")


@pytest.fixture(scope="module")
def trained(images, tmp_path_factory):
    folders = {}

    def folder_of(method):
        if method not in folders:
            folders[method] = tmp_path_factory.mktemp(method)
            with torch.device("meta"):  # No tensor may be made on the default device.
                events = list(start(tiny(method), images, folders[method]))
            assert [event.number for event in events if isinstance(event, Finished)] == [1, 2]
        return folders[method]

    return folder_of


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_training_lowers_the_first_loss_and_the_weights_serve(images, trained, method, tmp_path):
    trainer = PaperTrainer(tiny(method))
    store = ProblemStore(trained(method) / "work", ImageSet(images, "train"), 2, trainer, 0, CPU)
    first = next(trainer.stages(trainer.untrained(), [], store))
    weights, task = trained(method) / "w.safetensors", first.tasks[0]
    for number in range(2):
        store.advance(number, first.networks, task.position)

    def loss():
        return task.loss(task.network, [Draw.of(0, task.position, 1, part=n) for n in range(3)]).item()

    before = loss()
    first.networks.load_state_dict(read_networks(weights).state_dict(), strict=False)
    assert loss() < before

    with torch.device("meta"):
        result = reconstruct(*phantom_data(matrix=32), (30, 37), method=method, weights=weights)
    assert (result.method, result.fallback, result.image.shape) == (method, None, (30, 37))

    base_scan(coils=4, matrix=32).write(tmp_path / "raw.h5")
    settings = (f"method={method}", f"weights={weights}", *["iterations=5"] * (method == "dds"))
    assert (
        run_cli("recon", tmp_path / "raw.h5", "-o", tmp_path / "a.h5", *(f"--set={s}" for s in settings)) == 0
    )
    with serving(*settings) as port:
        assert run_cli("send", tmp_path / "raw.h5", "-o", tmp_path / "b.h5", "--port", port) == 0
    (sent,), (local,) = read_images(tmp_path / "b.h5"), read_images(tmp_path / "a.h5")
    assert error(sent.data, local.data) < 1e-5 and method in sent.meta["ir2d2_method"]


@pytest.mark.parametrize(("method", "stage"), [("ir2d2-paper", "Iteration 2"), ("nc-pdnet", "Round 2")])
def test_a_killed_run_continues_to_the_same_weights(images, trained, tmp_path, monkeypatch, method, stage):
    monkeypatch.setattr(fit, "CHECKPOINT_SECONDS", 0)
    next(e for e in start(tiny(method), images, tmp_path) if e.stage == stage and e.loss is not None)
    steps = [e.done for e in start(tiny(method), images, tmp_path) if getattr(e, "loss", None) is not None]
    assert steps[0] == 2
    assert torch.equal(tensors(tmp_path), tensors(trained(method)))


def test_two_processes_train_the_same_weights_as_one(images, trained, tmp_path):
    (tmp_path / "recipe.yaml").write_text(tiny("ir2d2-paper").model_dump_json())
    train_in_two_processes(images, tmp_path)
    assert distance(tensors(tmp_path), tensors(trained("ir2d2-paper"))) < 1e-3


def test_the_weights_alone_extend_a_run_until_validation_levels_off(images, trained, tmp_path):
    shutil.copy(trained("unet") / "w.safetensors", tmp_path)
    recipe = tiny("unet", rounds=9, least_gain=50)
    assert {event.stage for event in start(recipe, images, tmp_path)} == {"Round 3"}
    assert len(json.loads(read_metadata(tmp_path / "w.safetensors")["scores"])) == 3
    assert not list(start(recipe, images, tmp_path))


@pytest.mark.parametrize(
    ("scores", "level"), [([30, 30], False), ([30, 29, 30.2], False), ([30, 30.05, 29], True)]
)
def test_levelling_off(scores, level):
    assert PaperTrainer(tiny("unet", least_gain=0.1)).levelled_off(scores) == level
    assert not PaperTrainer(tiny("unet")).levelled_off(scores)


def test_the_interlaced_series_can_start_from_the_image_networks_of_r2d2(images, trained, tmp_path):
    source = trained("r2d2") / "w.safetensors"
    recipe = tiny(
        "ir2d2-paper", start=str(source), coarse_maps=True, learning_rate=1e-6, crop=16, iterations=3
    )
    list(start(recipe, images, tmp_path))
    theirs, ours = read_networks(source), read_networks(tmp_path / "w.safetensors")
    assert torch.allclose(ours.image[1].tail.weight, theirs.image[1].tail.weight, atol=1e-3)
    assert len(ours.maps) == 3 and ours.maps[2].tail.weight.any()


def test_fine_tuning_starts_each_network_from_its_counterpart(images, trained, tmp_path):
    source = str(trained("r2d2") / "w.safetensors")
    list(start(tiny("r2d2", start=source, learning_rate=1e-9, seed=5), images, tmp_path))
    assert distance(tensors(tmp_path), tensors(trained("r2d2"))) < 1e-4
    with pytest.raises(InputError, match="kappa"):
        next(start(tiny("r2d2", start=source, kappa="peak"), images, tmp_path / "other"))


@pytest.mark.parametrize("method", ["r2d2-net", "dds"])
def test_mixed_precision_and_muon_stay_near_full_precision(images, tmp_path, monkeypatch, method):
    monkeypatch.setattr("ir2d2_core.training.precision.has_bfloat16", lambda device: True)

    def second_loss(mixed):
        events = start(tiny(method, bfloat16=mixed, optimiser="muon", batch=1), images, tmp_path / str(mixed))
        return next(event.loss for event in events if event.loss is not None and event.done == 2)

    mixed, full = second_loss(True), second_loss(False)
    assert mixed == pytest.approx(full, rel=0.05) and mixed != full
