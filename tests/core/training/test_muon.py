import pytest
import torch

from ir2d2_core.training.muon import Muon


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has its own only from 2.9 on")
@pytest.mark.parametrize("shape", [(8, 40), (40, 8)])
def test_steps_follow_torch_s_muon(shape):
    generator = torch.Generator().manual_seed(0)
    start, *gradients = torch.randn(5, *shape, generator=generator)
    ours, theirs = start.clone(), start.clone()
    our_optimiser = Muon([ours], lr=0.1)
    optimiser = torch.optim.Muon(
        [theirs], lr=0.1, weight_decay=0.02, momentum=0.9, adjust_lr_fn="match_rms_adamw"
    )
    for gradient in gradients:
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        our_optimiser.step()
        optimiser.step()
    # torch rounds to bfloat16.
    assert (ours - theirs).norm() < 0.03 * (theirs - start).norm()
