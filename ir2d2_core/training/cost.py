"""How the time to train a method grows with the number of coils."""

import copy
import tempfile
from pathlib import Path

import numpy as np
import torch

from ir2d2_core import stopwatch
from ir2d2_core.evaluation.trial import Contender, Trials
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.networks.paper_networks import PaperNetworks
from ir2d2_core.simulation.images import drawn
from ir2d2_core.simulation.scans import protocol_scan
from ir2d2_core.tensor_files import save_tensors
from ir2d2_core.training.gradients import Draw
from ir2d2_core.training.paper.losses import Examples, unrolled_loss
from ir2d2_core.training.paper.recipe import PaperRecipe
from ir2d2_core.training.paper.trainer import PaperTrainer
from ir2d2_core.training.problems import Case

COILS = (8, 16, 32, 64)
MATRIX = 192
EPOCHS = 100
"""A series makes each example once and learns from it many times."""


def case_with(coils: int) -> Case:
    """A problem in which none of the coils is compressed away."""
    rng = np.random.default_rng(0)
    return Case.of(protocol_scan(drawn(MATRIX, rng), rng, matrix=MATRIX, coils=coils), rng, coils)


def seconds_against_coils(trials: Trials) -> dict[Contender, dict[int, float]]:
    """For the contenders that the paper compares in this way: its series and its unrolled methods."""
    timed = {
        contender: networks
        for contender in trials
        if isinstance(networks := contender.networks, PaperNetworks)
        and networks.architecture.record.form != "single"
    }
    cases = [case_with(coils) for coils in COILS if timed]
    return {
        contender: dict(zip(COILS, best_seconds(networks, cases, contender.device), strict=True))
        for contender, networks in timed.items()
    }


def best_seconds(trained: PaperNetworks, cases: list[Case], device: torch.device) -> list[float]:
    """For each case, the shorter of two timings of `seconds_an_epoch`."""
    return [min(seconds_an_epoch(trained, case, device) for _ in range(2)) for case in cases]


def seconds_an_epoch(trained: PaperNetworks, case: Case, device: torch.device) -> float:
    """What one problem costs all the networks of a series or an unrolled method, in each of `EPOCHS`."""
    networks, design = copy.deepcopy(trained).requires_grad_(), trained.architecture
    if design.record.interlaced:
        case = Case(case.problem.with_centre(design.centre_radius), case.first_maps, case.images, case.maps)
    case, draws = case.to(device), [Draw.of(0)]
    if design.record.form == "unrolled":
        begun = stopwatch.now()
        unrolled_loss(networks, draws, case=lambda _: case, count=1).backward()
        return stopwatch.now() - begun

    trainer = PaperTrainer(PaperRecipe(steps=1, **dict(design)))
    estimate, seconds = Estimate.start(case.problem, case.first_maps), 0.0
    with tempfile.TemporaryDirectory() as folder:
        examples = Examples([Path(folder, "state")], crop=None, augment=False, device=device)
        for position in range(2 * len(networks)):
            if (network := networks.pair(position // 2)[position % 2]) is None:
                continue
            begun = stopwatch.now()
            with torch.no_grad():
                save_tensors(trainer.example(estimate, case, position), examples.files[0])
                estimate = trainer.step(estimate, networks, position, {})
            made = stopwatch.now()
            (examples.image_loss if position % 2 else examples.map_loss)(network, draws).backward()
            seconds += (made - begun) / EPOCHS + stopwatch.now() - made
    return seconds
