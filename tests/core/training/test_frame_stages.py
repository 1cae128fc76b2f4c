import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from ir2d2_core import InputError, reconstruct, reconstruct_frames
from ir2d2_core.catalogue import weights_folder
from ir2d2_core.networks.series_networks import Architecture, SeriesNetworks
from ir2d2_core.networks.weight_files import read_networks, save_networks
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.simulation.varied_groups import varied_group
from ir2d2_core.tensor_files import read_metadata
from ir2d2_core.training.default.frames import Teacher
from ir2d2_core.training.default.recipe import Causal, Group, Joint, Recipe
from ir2d2_core.training.events import Finished
from ir2d2_core.training.gradients import Draw
from ir2d2_core.training.run import train
from tests.support.movies import MATRIX, frame
from tests.support.serving import run_cli
from tests.support.tensors import distance, fourier_matrix, write_image_folder
from tests.support.training import stage_loss, train_in_two_processes

SIZES = {"image_widths": (8, 8), "image_blocks": (1, 1), "map_widths": (8,), "map_blocks": (1,)}
STAGE = {"steps": 2, "batch": 2, "sizes": ((32, 3),), "learning_rate": 0.05}


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    return write_image_folder(tmp_path_factory.mktemp("data") / "images", movies=True)


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    start = tmp_path_factory.mktemp("start") / "lone.safetensors"
    with torch.random.fork_rng():
        torch.manual_seed(0)
        save_networks(SeriesNetworks(Architecture(**SIZES, joint=True, guided=True), 2), start, "{}")
    return Recipe(
        **SIZES,
        start=str(start),
        validation_problems=1,
        joint=Joint(steps=0),
        group=Group(**STAGE, iterations=2),
        causal=Causal(**STAGE, widths=(4, 6), blocks=(1, 1)),
    )


def stages(recipe, images, folder):
    events = train(recipe, images, folder / "w.safetensors", folder / "work", torch.device("cpu"))
    return (event.stage for event in events if isinstance(event, Finished))


def tensors(folder):
    return torch.cat(
        [each.flatten() for each in read_networks(folder / "w.safetensors").state_dict().values()]
    )


@pytest.fixture(scope="module")
def trained(recipe, images, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert list(stages(recipe, images, folder)) == ["Group training", "Causal training"]
    return folder


def test_the_weights_gain_a_frame_axis_and_lone_frames_stay_as_they_were(recipe, trained):
    before, after = recipe.start, trained / "w.safetensors"
    assert torch.equal(*(reconstruct(*frame(0), MATRIX, weights=each).image for each in (before, after)))
    frames = list(zip(frame(0), frame(1), strict=True))
    assert reconstruct_frames(*frames, MATRIX, weights=after, joint="causal").frames[1].joint == "causal"
    auto, maps = (
        reconstruct_frames(*frames, MATRIX, weights=before, joint=each) for each in ("auto", "maps")
    )
    assert torch.equal(auto.images, maps.images) and auto.frames[0].joint == "maps"


def test_the_weights_alone_continue_after_a_stage_and_nothing_is_on_the_default_device(
    recipe, images, trained, tmp_path
):
    with torch.device("meta"):
        assert next(stages(recipe, images, tmp_path)) == "Group training"
        (tmp_path / "work").rename(tmp_path / "lost")
        assert list(stages(recipe, images, tmp_path)) == ["Causal training"]
    assert not list(stages(recipe, images, tmp_path))
    assert torch.equal(tensors(tmp_path), tensors(trained))


def test_two_processes_train_the_same_weights_as_one(recipe, images, trained, tmp_path):
    (tmp_path / "recipe.yaml").write_text(recipe.model_dump_json())
    train_in_two_processes(images, tmp_path)
    assert distance(tensors(tmp_path), tensors(trained)) < 1e-3


@pytest.mark.parametrize("part", ["group", "causal"])
def test_the_gradient_agrees_with_a_difference(images, trained, part):
    networks = getattr(read_networks(trained / "w.safetensors"), part)
    weight = (networks[-1] if part == "group" else networks).gates.bias
    loss = stage_loss(part, None, ImageSet(images, "train"))
    before = loss(networks, [Draw.of(0)])
    (gradient,) = torch.autograd.grad(before, weight)
    with torch.no_grad():
        weight -= 1e-4 * gradient / gradient.square().sum()
        assert float(before - loss(networks, [Draw.of(0)])) == pytest.approx(1e-4, rel=0.5)


@pytest.mark.parametrize("seed", range(12))
def test_a_varied_group_is_a_fourier_sum_of_its_truth(images, seed, monkeypatch):
    monkeypatch.setattr("ir2d2_core.simulation.varied_groups.complex_noise", lambda like, rng: 0 * like)
    group = varied_group(ImageSet(images, "train"), np.random.default_rng(seed), 32, 2 + seed % 3)
    fourier = fourier_matrix(group.trajectory[-1].flatten(0, 1).numpy(), (32, 32))
    assert (
        distance((group.maps * group.images[-1]).flatten(1) @ fourier.T, group.kspace[-1].flatten(1)) < 0.05
    )
    assert float(group.images.abs().max()) == pytest.approx(1)


def test_a_distilled_series_is_shorter_stands_alone_in_its_file_and_names_its_start(images, tmp_path, capsys):
    changes = [
        "group.steps=1",
        "group.batch=2",
        "at_once=true",
        "group.sizes=[[32, 3]]",
        "validation_problems=1",
    ]
    words = [
        "train",
        "--images",
        images,
        "--config",
        "ir2d2-distilled",
        "-o",
        path := tmp_path / "d.safetensors",
    ]
    words += [word for each in changes for word in ("--set", each)]
    assert run_cli(*words, "--minutes", 0) == 0 and "unfinished" in capsys.readouterr().err
    assert run_cli(*words, "--minutes", 10) == 0 and "is complete" in capsys.readouterr().err
    assert {name.partition(".")[0] for name in load_file(path)} == {"group"}
    assert (
        read_metadata(path)["started_from"]
        == read_metadata(weights_folder() / "ir2d2.group.safetensors")["sha256"]
    )
    frames = list(zip(*(frame(n, spokes=6, noise=0.1) for n in range(6)), strict=True))
    assert len(reconstruct_frames(*frames, MATRIX, weights=path).frames[0].history) == 3
    assert torch.equal(*(reconstruct(*frame(0), MATRIX, weights=each).image for each in (path, None)))


def test_a_series_that_is_its_own_teacher_has_nothing_to_learn_from_it(images, trained):
    networks, loss = (
        read_networks(trained / "w.safetensors").group,
        stage_loss("group", None, ImageSet(images, "train")),
    )
    with torch.no_grad():
        taught, plain = (
            loss(networks, [Draw.of(0)], teacher=each) for each in (Teacher(networks, 1.0), None)
        )
    assert float(taught) < float(plain) - 1


def test_pruning_keeps_what_a_network_does_if_the_other_channels_are_idle():
    series = SeriesNetworks(Architecture(**SIZES, joint=True, causal=True), 2).requires_grad_(False)
    for name, weight in series.causal.named_parameters():
        weight.normal_(std=0.2)
        if weight.ndim == 4 and not name.startswith("head"):
            (weight if name.startswith("ups") else weight.transpose(0, 1))[[0, 3, 6]] = 0
    planes, narrow = torch.randn(1, 1, 6, 8, 8), series.with_causal((5, 5), (1, 1))
    for ours, theirs in zip(
        *(each.causal.with_memory(planes, None)[:2] for each in (narrow, series)), strict=True
    ):
        torch.testing.assert_close(ours, theirs)
    with pytest.raises(InputError, match="can only prune"):
        narrow.with_causal((6, 5), (1, 1))


def test_a_recipe_without_steps_separates_the_families(recipe, images, trained, tmp_path):
    changes = {
        "start": str(trained / "w.safetensors"),
        "separate": True,
        "group": Group(),
        "causal": Causal(),
    }
    assert not list(stages(recipe.model_copy(update=changes), images, tmp_path))
    assert sorted(each.stem for each in tmp_path.glob("w.*")) == ["w", "w.causal", "w.group"]
    whole, part = (
        read_networks(each).causal for each in (trained / "w.safetensors", tmp_path / "w.safetensors")
    )
    assert torch.equal(whole.head.weight, part.head.weight) and len(part.head.weight) == 4


def test_a_share_of_the_change_is_kept_and_flawed_scans_teach(recipe, images, tmp_path):
    changes = []
    for kept in (1, 0.5):
        joint = Joint(steps=1, batch=1, matrices=(48,), flawed=1, kept=kept, learning_rate=0.5)
        own = recipe.model_copy(update={"joint": joint, "group": Group(), "causal": Causal()})
        list(train(own, images, tmp_path / f"{kept}.safetensors", tmp_path / "work", torch.device("cpu")))
        changes.append(read_networks(tmp_path / f"{kept}.safetensors").image[0].tail.weight.detach())
    assert changes[0].abs().max() > 1e-3
    torch.testing.assert_close(changes[1], changes[0] / 2)
