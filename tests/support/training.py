"""Training as several processes."""

import subprocess
import sys


def train_in_two_processes(images, folder):
    """Through torchrun, from `recipe.yaml` to `w.safetensors`, both in `folder`."""
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    launch += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "-m", "gadget.cli", "train"]
    options = ["--images", images, "-o", "w.safetensors", "--config", "recipe.yaml", "--device", "cpu"]
    subprocess.run([*launch, *options], cwd=folder, check=True, timeout=200)
