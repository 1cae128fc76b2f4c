"""Movies and echo trains: our defaults beside BART's best temporal prior."""

import tempfile
from functools import partial
from pathlib import Path
from statistics import fmean

import torch

from benchmarks.peers import best_of_bart
from benchmarks.peers.programs import BartMovie
from benchmarks.problems.movies import images_of, problems
from benchmarks.table import Table, figure
from ir2d2_core.evaluation.metrics import movie_psnr

MOVING = ("cine", "breathing", "bolus")


def bart_run(bart, group, recipe):
    """BART's image gets the gain that suits it best."""
    bart.calibrate(*recipe["maps"])
    images = torch.from_numpy(bart.solve(recipe["prior"], recipe["weight"])[0]).abs().nan_to_num()
    truth = group.images.abs()
    whole, changing = movie_psnr(images * (images * truth).sum() / images.square().sum(), truth)
    return recipe | {"psnr": round(whole, 2), "changing": round(changing, 2)}


def bart_search(bart, group, name):
    """For each prior, the weight is doubled or halved until the score falls.

    Pooled spokes give bad maps if the phase changes, so echoes and inversions also try a part of the frames.
    """
    count, tried = len(group.images), {}

    def run(maps, prior, weight):
        if (maps, prior, weight) not in tried:
            tried[maps, prior, weight] = bart_run(
                bart, group, {"maps": maps, "prior": prior, "weight": weight}
            )
        return tried[maps, prior, weight]["psnr"]

    parts = [] if name in MOVING else [(count // 2, count)] if name == "inversion" else [(0, 1), (0, 3)]
    maps = max([(0, count), *parts], key=lambda maps: run(maps, "L", 0.008))
    for prior in "LT":
        weight = 0.008
        for factor in (0.5, 2):
            while run(maps, prior, weight * factor) > run(maps, prior, weight):
                weight *= factor
    return max(tried.values(), key=lambda each: each["psnr"])


def against_bart(given):
    table, leads = Table(["Problem", "`ir2d2`", "BART", "`joint=off`"]), {}
    given.folder("real")

    def search(group, name):
        with tempfile.TemporaryDirectory() as folder:
            return bart_search(BartMovie(group, Path(folder)), group, name)

    for name, group in problems(given):
        best = best_of_bart("movies", f"{given.split} {name}", given, partial(search, group, name))
        ours, alone = (
            movie_psnr(images_of(group, given, joint=each), group.images) for each in ("auto", "off")
        )
        theirs = best["psnr"], best["changing"]
        table.row(name.capitalize(), *(figure("{:.1f}, {:.1f}", *each) for each in (ours, theirs, alone)))
        leads[name] = ours[0] - theirs[0], ours[1] - theirs[1]
    moving, others = (
        [leads[name][0] for name in leads if (name in MOVING) == each] for each in (True, False)
    )
    table.aim("Mean lead, cine, breathing and bolus", fmean(moving), least=2.5)
    table.aim("Least of those", min(moving), least=0.5)
    table.aim("Mean lead, echoes and inversion", fmean(others), least=1)
    table.aim("Least of these", min(others), least=0)
    table.aim("Least lead where the image changes", min(lead for _, lead in leads.values()), least=-0.3)
    return table
