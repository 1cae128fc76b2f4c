"""What a score hides: smearing along time, biased fits, and frames that would be better alone."""

import copy

import numpy as np
import torch
from torch.nn.functional import avg_pool2d

from benchmarks.problems.movies import images_of, movie_of
from benchmarks.table import Table, figure
from ir2d2_core import correct_trajectory, reconstruct_frames
from ir2d2_core.physics.density import density_weights
from ir2d2_core.physics.nufft import nufft
from ir2d2_core.simulation import contrast, motion
from ir2d2_core.simulation.groups import Movie, protocol_group, protocol_movie


def spots(given, table):
    """Spots 7 pixels wide brighten by 60% for two frames, each in a place and at a time of its own."""
    kept, leaked = [], []
    for kind, spokes in (("cine", 8), ("breathing", 13)):
        movie, rng = movie_of(given, kind)
        plain = movie.images.abs()
        places = (
            torch.nonzero(avg_pool2d(plain.amin(0)[None], 7, 1, 3)[0, 16:-16:12, 16:-16:12] > 0.15) * 12 + 16
        )
        pixels = torch.stack(torch.meshgrid(*[torch.arange(128)] * 2, indexing="ij"), dim=-1)
        discs = [(pixels - places[n]).square().sum(-1) <= 3.5**2 for n in rng.permutation(len(places))[:5]]
        changed = movie.images.clone()
        for number, disc in enumerate(discs):
            changed[3 + 3 * number : 5 + 3 * number, disc] *= 1.6
        with_spots, without = (
            images_of(protocol_group(each, copy.deepcopy(rng), spokes=spokes), given).abs()
            for each in (changed, movie.images)
        )
        for number, disc in enumerate(discs):
            during = (torch.arange(len(plain)) - 3 - 3 * number) // 2 == 0
            share = (with_spots - without)[:, disc].mean(1) / (0.6 * plain[during][:, disc].mean())
            kept.append(float(share[during].mean()))
            leaked.append(float(share[~during].abs().max()))
    form = "They keep {:.0%} to {:.0%} of that. At most {:.0%} shows in any other frame."
    table.row(
        f"{len(kept)} spots, 7 pixels wide, that brighten by 60% for two frames",
        figure(form, min(kept), max(kept), max(leaked)),
    )
    table.aim("Least contrast of a spot", min(kept), least=0.7)
    table.aim("Most of it in another frame", max(leaked), most=0.2)


def _regions(images):
    """The means (frames, regions) of squares of 25 pixels."""
    return avg_pool2d(images, 5).flatten(1)


def _fitted(curves, models, values):
    """For each of the curves (frames, regions), the value whose model (values, frames, terms) fits best."""
    return values[(curves - models @ torch.linalg.pinv(models) @ curves).norm(dim=1).argmin(0)]


def _bolus(images, truth, times):
    curves, true = _regions(images.abs()), _regions(truth.abs())
    rise = true.amax(0) - true[0]
    # The upslope is taken over the three frames in which the truth rises fastest.
    first = (true[3:] - true[:-3]).argmax(0, keepdim=True)
    inside = rise > 0.3 * rise.max()
    yield "A bolus's peak", *(each.amax(0)[inside] for each in (curves, true))
    yield (
        "Its upslope",
        *((each.gather(0, first + 3) - each.gather(0, first))[0, inside] for each in (curves, true)),
    )


def _inversion(images, truth, times):
    curves, true = (_regions((each * each[-1].sgn().conj()).real) for each in (images, truth))
    values = torch.logspace(2, 3.6, 800)
    recovery = torch.exp(-times / values[:, None])
    models = torch.stack([torch.ones_like(recovery), recovery], dim=2)
    inside = true[-1] > 0.2 * true[-1].max()
    yield "T1", *(_fitted(each[:, inside], models, values) for each in (curves, true))


def _echoes(images, truth, times):
    curves, true = _regions(images.abs()), _regions(truth.abs())
    values = torch.logspace(0.5, 2.3, 800)
    models = torch.exp(-times / values[:, None])[..., None]
    inside = true[0] > 0.2 * true[0].max()
    yield (
        "T2*, from 12 echoes up to 35 ms",
        *(_fitted(each[:, inside], models, values) for each in (curves, true)),
    )


def _decay(given):
    """A train as for T2* mapping: 12 echoes from 2 to 35 ms, of water alone."""
    movie, rng = movie_of(given, "echoes")
    first, times = movie.images[0], np.linspace(2, 35, 12)
    tissue = first.abs().numpy()
    factor = contrast.echoes(tissue, contrast.t2_star_map(tissue, rng), times, rng, fat=False)
    images = first * torch.from_numpy(factor).to(first.dtype)
    return Movie(images / images.abs().max(), times), rng


def fits(given, table):
    """What is read from a region's curve, against the same from the truth."""
    for kind, figures in (("bolus", _bolus), ("inversion", _inversion), ("echoes", _echoes)):
        movie, rng = _decay(given) if kind == "echoes" else movie_of(given, kind)
        images = images_of(protocol_group(movie.images, rng), given)
        for name, ours, true in figures(images, movie.images, torch.from_numpy(movie.times).float()):
            errors = (ours / true - 1).abs()
            form = "It is off by {:.1%} in the median and {:.1%} at worst, and within 5% in {:.0%} of them."
            result = figure(form, errors.median(), errors.max(), (errors <= 0.05).float().mean())
            table.row(f"{name}, in {len(errors)} regions of 25 pixels", result)
            table.aim(f"{name}: the largest error", errors.max(), most=0.05)


def _hard_groups(given):
    images, rng = given.images(), np.random.default_rng(0)

    def still(matrix, count):
        return protocol_movie("cine", images[int(rng.integers(len(images)))][None], rng, matrix, count).images

    for matrix in (96, 160, 256):
        spokes = matrix // 8
        yield f"unrelated frames, {matrix}²", torch.cat([still(matrix, 1) for _ in range(4)]), spokes
        yield f"a cut, {matrix}²", torch.cat([still(matrix, 3), still(matrix, 1), still(matrix, 2)]), spokes
        yield f"two echoes, {matrix}²", movie_of(given, "echoes", matrix, 2)[0].images, spokes
        jumps = motion.breathing(4, matrix, rng, depth=matrix / 12, period=4.7)
        yield f"large jumps, {matrix}²", motion.moved(still(matrix, 4), jumps), spokes
        yield f"60 spokes, {matrix}²", movie_of(given, "breathing", matrix, 3)[0].images, 60
    yield "one bright frame, 96²", still(96, 4) * torch.tensor([0.15, 1, 0.15, 0.15]).view(-1, 1, 1), 16
    yield "inversion, 96²", movie_of(given, "inversion", 96, 6)[0].images, 16


def never_worse(given, table):
    """The frame that gains least from its group, in groups that offer little to share."""
    least = {}
    for name, images, spokes in _hard_groups(given):
        group = protocol_group(images, np.random.default_rng(1), spokes=spokes)
        together, alone = (
            (images_of(group, given, joint=joint).abs() - images.abs()).square().mean((1, 2))
            for joint in ("auto", "off")
        )
        least[name] = float(10 * (alone / together).log10().min())
    worst = min(least.values())
    table.row(
        f"{len(least)} groups with little to share, at 96² to 256²",
        figure("The frame that gains least from its group gains {:+.1f} dB.", worst),
    )
    table.aim("Least gain of a frame over joint=off", worst, least=-0.3)


def left_out_spokes(given, table):
    """Measured perfusion frames from 20 of their 30 spokes, on twice the FOV, which holds the whole body."""
    scan = np.load(given.folder("real") / "utah_perfusion_7fr_30sp_3ch.npz")
    corrected = correct_trajectory(scan["kspace"], scan["traj"], int(scan["matrix"]))
    kspace, points = torch.as_tensor(corrected.kspace), 2 * torch.as_tensor(corrected.trajectory)
    errors = {}
    for joint in ("auto", "off"):
        result = reconstruct_frames(
            kspace[:, :, :20],
            points[:, :20],
            2 * int(scan["matrix"]),
            joint=joint,
            weights=given.weights,
            device="cpu",
            extent=1,
        )
        missed = total = 0.0
        for frame, data, unseen in zip(
            result.frames, kspace[:, :, 20:].flatten(2), points[:, 20:].flatten(1, 2), strict=True
        ):
            weights = density_weights(unseen)
            missed += float((weights * (nufft(frame.maps * frame.image, unseen) - data).abs().square()).sum())
            total += float((weights * data.abs().square()).sum())
        errors[joint] = (missed / total) ** 0.5
    table.row(
        "Measured perfusion frames: 20 of their 30 spokes predict the other 10",
        figure(
            "The relative error is {:.3f}, against {:.3f} with `joint=off`.", errors["auto"], errors["off"]
        ),
    )
    table.aim("Error in left-out spokes, over that of joint=off", errors["auto"] / errors["off"], most=1)


def checks(given):
    table = Table(["Check", "Result"])
    for check in (left_out_spokes, spots, fits, never_worse):
        check(given, table)
    return table
