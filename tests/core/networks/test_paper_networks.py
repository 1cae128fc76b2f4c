import json

import pytest
import torch

from gadget.cli.train import load_recipe
from ir2d2_core.catalogue import REGISTRY
from ir2d2_core.networks.design import Backbone, Design
from ir2d2_core.networks.diffusion import TIMES, signal_share
from ir2d2_core.networks.paper_networks import PaperNetworks, applied, as_images, as_planes
from ir2d2_core.networks.weight_files import find_weights
from ir2d2_core.tensor_files import read_metadata
from ir2d2_core.training.paper.recipe import PaperRecipe
from tests.support.tensors import PAPER_METHODS, random_complex


def millions(recipe, *assignments, iterations=None):
    recipe = load_recipe(recipe, list(assignments))
    with torch.device("meta"):
        networks = PaperNetworks(recipe.design, iterations or recipe.iterations)
    return sum(each.numel() for each in networks.parameters()) / 1e6


@pytest.mark.parametrize(("method", "published"), [("unet", 31.1), ("uwdsr", 20.9)])
def test_the_backbones_have_the_papers_sizes(method, published):
    assert millions(f"{method}-full") == pytest.approx(published, rel=0.01)


def test_whole_methods_have_the_papers_sizes():
    with_unet = millions("ir2d2-paper-full", "image.kind=unet", "image.width=64", iterations=8)
    assert with_unet == pytest.approx(311.2, rel=0.01)
    assert millions("nc-pdnet-full") == pytest.approx(0.16, abs=0.005)
    assert millions("dds-full") == pytest.approx(83.7, rel=0.05)


def test_the_compact_weights_fit_30_megabytes():
    assert sum(find_weights(method).stat().st_size for method in PAPER_METHODS) < 30e6


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_compact_weights_are_those_of_their_whole_recipe(method):
    finish = ["start=crops.safetensors", "crop=null", "rounds=1", "steps=850", "learning_rate=5e-4"]
    name = f"{method}-long" if REGISTRY[method].form == "series" else method
    recipe, stored = (
        load_recipe(name, finish if method == "uwdsr" else []),
        read_metadata(find_weights(method)),
    )
    assert recipe.method == load_recipe(f"{method}-full", []).method == method
    assert PaperRecipe.model_validate_json(stored["recipe"]) == recipe
    assert len(json.loads(stored["scores"])) == (
        recipe.iterations if REGISTRY[method].form == "series" else recipe.rounds
    )


@pytest.mark.parametrize("kind", ["unet", "uwdsr"])
def test_either_backbone_takes_any_size(kind):
    design = Design(method="r2d2", image=Backbone(kind=kind, width=2, levels=2, blocks=1, body_width=2))
    assert applied(PaperNetworks(design, 1).image[0], random_complex(3, 2, 13, 22)).shape == (3, 1, 13, 22)


def test_planes_hold_each_image_s_real_and_imaginary_parts():
    images = random_complex(2, 3, 4, 5)
    assert torch.equal(as_planes(images)[:, 3], images[:, 1].imag)
    assert torch.equal(as_images(as_planes(images)), images)


def test_the_noise_schedule_is_the_linear_one():
    expected = (1 - torch.linspace(1e-4, 0.02, TIMES, dtype=torch.float64)).cumprod(0)
    assert [signal_share(time) for time in (-1, 0, 500, 999)] == pytest.approx(
        [1, *expected[[0, 500, 999]].tolist()]
    )
