"""When the networks fail, the client still gets the frame, from jsense and marked as such."""

import pytest
import torch

from ir2d2_core.networks.series_networks import Architecture, SeriesNetworks
from ir2d2_core.networks.weight_files import load_networks, save_networks
from tests.support.serving import ask, assert_same_images, reference, serving
from tests.support.streams import by_name, radial_scan, stream


def not_finite(module, inputs, output):
    return output * torch.nan


def out_of_memory(module, inputs, output):
    raise torch.OutOfMemoryError("CUDA out of memory")


@pytest.mark.parametrize("fault", [not_finite, out_of_memory])
@pytest.mark.parametrize("style", ["research", "scanner"])
def test_the_frame_comes_back_from_jsense(tmp_path, fault, style):
    weights = tmp_path / "faulty.safetensors"
    save_networks(SeriesNetworks(Architecture(), 1), weights, "{}")
    for module in load_networks(weights, torch.device("cpu")).modules():
        if isinstance(module, torch.nn.Conv2d):
            module.register_forward_hook(fault)
    header, readouts = radial_scan()
    common = ("device=cpu", f"output.style={style}")
    with serving("method=ir2d2", f"weights={weights}", *common) as port:
        answer = ask(port, stream(by_name("ir2d2"), header, *readouts))
    assert_same_images(answer.images, reference(header, readouts, "method=jsense", *common))
    assert all("jsense" in image.meta["ImageComments"] for image in answer.images)
    assert "jsense" in answer.logged("WARNING") and not answer.logged("ERROR")
    assert "residual" in answer.logged("INFO")
