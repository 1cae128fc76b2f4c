"""Training as several processes. Run as a script, this is `ir2d2` with a check of what it leaves running."""

import subprocess
import sys
from pathlib import Path


def tiny_weights(path):
    """Untrained networks for lone frames, with an ending, and for groups."""
    from ir2d2_core.networks.series_networks import Architecture, SeriesNetworks
    from ir2d2_core.networks.weight_files import save_networks

    shape = Architecture((8, 8), (1, 1), (8,), (1,), True, True, 1, ending=2, group_iterations=2)
    save_networks(SeriesNetworks(shape, 2), path, "{}")
    return path


def stage_loss(stage, series, images, device="cpu", workers=0):
    """The loss of the networks called `stage`, on small scans."""
    from functools import partial

    import torch

    from ir2d2_core.training.default import batches, frames, joint

    simulate = partial(frames.new_group, images=images, sizes=((32, 3),), causal=stage == "causal")
    if stage == "image":
        simulate = partial(joint.new_scan, images=images, matrices=(48,))
    losses = {"image": partial(joint.joint_loss, series=series), "group": frames.group_loss}
    scans = batches.NewScans(simulate, torch.device(device), workers)
    return partial(losses.get(stage, frames.causal_loss), scans=scans)


def train_in_two_processes(images, folder):
    """Through torchrun, from `recipe.yaml` to `w.safetensors`, both in `folder`."""
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launch += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", __file__, "train"]
    options = ["--images", images, "-o", "w.safetensors", "--config", "recipe.yaml", "--device", "cpu"]
    subprocess.run([*launch, *options], cwd=folder, check=True, timeout=200)


if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).parents[2])
    from gadget.cli import main

    try:
        main()
    finally:
        # A thread of the process group that is alive while Python shuts down can abort the process.
        names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
        assert not [name for name in names if "gloo" in name], names
