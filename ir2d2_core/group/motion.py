"""Rigid motion within a frame: look for signs of it, fit the poses, and solve again if they serve.

The poses have an update condition as the maps do. They must predict readouts that were left out better, and
remove most of what noise does not account for. A bolus or a beating heart cannot meet it.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ir2d2_core.calibration.volume_samples import levelled
from ir2d2_core.group.fallback import solve_somehow
from ir2d2_core.methods.options import Options
from ir2d2_core.motion.fit import LEVELS, Evidence, Fit, level_size
from ir2d2_core.motion.poses import as_lengths, axes_of
from ir2d2_core.motion.scene import Scene
from ir2d2_core.motion.signs import disagreement, explained_by_poses, is_widespread, left_out_error, parts_of
from ir2d2_core.physics.grids import Size
from ir2d2_core.physics.pixelwise import TINY, power
from ir2d2_core.physics.samples import HOST, Samples
from ir2d2_core.physics.trajectory import in_band
from ir2d2_core.results import GroupReconstruction, Reconstruction

_FEWEST_READOUTS, _MOST_READOUTS = 24, 3000
_FEWEST_TO_DISAGREE = 40  # With fewer readouts, a fault that follows their angle can pass for one in time.
_MOST_COILS = 6
_MARGIN, _EDGE = 1 / 8, 1 / 24  # of the grid, on each side
_LIT = 0.4  # of the mean square of the image. Streaks stay below that.
_WORTH_A_FIT = 0.12  # of the misfit
_LEFT_OF_ERROR, _LEFT_OF_EXCESS = 0.9, 0.6
_VISIBLE, _BLURRING = 0.25, 0.5  # pixels
_DISAGREEMENT = 0.17


class _Finding(NamedTuple):
    poses: Tensor | None = None
    """(readouts, parameters), if they are to be undone."""
    kept: Tensor | None = None
    warning: str | None = None


@torch.no_grad()
def solve_still(
    frames: Sequence[Samples],
    matrix: Size,
    options: Options,
    result: GroupReconstruction | None = None,
) -> GroupReconstruction:
    """The frames' results, with any motion within each undone or named. A first `result` may be given."""
    result = result or solve_somehow(frames, matrix, options)
    if (
        frames[0].planes > 1
        or options.cyclic
        or options.bins > 1
        or (options.joint == "causal" and options.motion != "rigid")
    ):
        return result
    findings, together = [_Finding()] * len(frames), list(_simultaneous(frames))
    with _on_the_host():
        for numbers in together:
            leader = max(numbers, key=lambda n: float(frames[n].values[0].abs().mean()))
            is_lone = len(together) == 1 and len(frames[leader].times) >= _FEWEST_TO_DISAGREE
            finding = _examined(frames[leader], result.frames[leader], matrix, options, is_lone)
            for number in numbers:
                findings[number] = finding
        undone = [
            _undone(*each, matrix, options) for each in zip(frames, result.frames, findings, strict=True)
        ]
    if any(each.poses is not None for each in findings):
        del result  # A volume's is large.
        result = solve_somehow(undone, matrix, options)
    told = (
        replace(
            each,
            poses=None if poses is None else _in_degrees(poses),
            warning=" ".join(filter(None, (warning, each.warning))) or None,
        )
        for each, (poses, _, warning) in zip(result.frames, findings, strict=True)
    )
    return replace(result, frames=tuple(told))


@torch.no_grad()
def stack_has_moved(frame: Samples, matrix: Size, options: Options) -> bool:
    """Whether a frame that would be solved slice by slice calls for poses. Its points have a third column."""
    pixel = _pixel(matrix, options).flip(0)
    sides = pixel * torch.tensor(matrix)
    coarse = level_size(LEVELS[3][0].across, matrix, sides.flip(0), float(sides.max()))
    pixel_size = tuple((sides / torch.tensor(coarse)).tolist())
    options = replace(options, method="jsense", iterations=2, motion="auto", pixel_size=pixel_size)
    frame = _renumbered(frame.only(in_band(frame.points, coarse)))
    (result,) = solve_somehow([frame], coarse, options).frames
    with _on_the_host():
        return _examined(frame, result, coarse, options, False, float(pixel.min())).poses is not None


def _on_the_host() -> AbstractContextManager[object]:
    """A default device slows every operation, so it is set only where another is."""
    return nullcontext() if torch.get_default_device() == HOST else HOST


def _simultaneous(frames: Sequence[Samples]) -> Iterator[list[int]]:
    """The numbers of frames that share their poses, as echoes do. The bins of a gated scan are left out."""
    left = [
        n for n, each in enumerate(frames) if len(each.times) >= _FEWEST_READOUTS and each.times.std() > 0
    ]
    while left:
        times = frames[left[0]].times
        near = 1.5 * (times.max() - times.min()) / len(times)
        during = [
            n for n in left if frames[n].times.min() <= times.max() and frames[n].times.max() >= times.min()
        ]
        if all(
            frames[n].times.shape == times.shape and (frames[n].times - times).abs().max() <= near
            for n in during
        ):
            yield during
        left = [n for n in left if n not in during]


def _examined(
    frame: Samples,
    result: Reconstruction,
    matrix: Size,
    options: Options,
    is_lone: bool,
    finest: float | None = None,
) -> _Finding:
    """Only a frame that `is_lone` must show one thing throughout. Moves count in the `finest` pixels."""
    pixel, times = _pixel(matrix, options), frame.times
    frame = levelled(frame)[0] if result.decay > 1 else frame  # as the result has seen it
    width = float((pixel * torch.tensor(matrix[::-1])).max())
    levels = [each for each in LEVELS[len(matrix)] if each.from_matrix <= max(matrix)]
    grid = _with_margins(result)
    fov = pixel * torch.tensor(grid[::-1])
    sizes = [level_size(each.across, grid, fov, width) for each in levels]
    few, whole, scale = _in_few_coils(frame, result, matrix, grid, fov, sizes[-1])
    fit = still = Fit.still(whole.at(sizes[0], few))
    evidence, warning = Evidence.of(still.scene, still.poses), None
    is_lone &= result.decay == 1  # A signal that falls does so unevenly, which nobody can help.
    apart = disagreement(still.scene, evidence, still.kept) if is_lone else torch.zeros(1)
    is_forced = options.motion == "rigid"
    if is_forced or explained_by_poses(evidence, times) > _WORTH_A_FIT or apart.max() > _DISAGREEMENT:
        fit = still.on(sizes[0], few, levels[0].rounds)
        evidence = Evidence.of(fit.scene, fit.poses, slopes=False)
        if not (fit.kept.all() or is_widespread(fit.scene, evidence, ~fit.kept)):
            fit = replace(fit, kept=still.kept)
        before, after = (left_out_error(each, fit.kept) for each in (still, fit))
        noise = min((scale * result.noise_level) ** 2, after)
        if is_forced or (
            after < _LEFT_OF_ERROR * before and after - noise < _LEFT_OF_EXCESS * (before - noise)
        ):
            apart = disagreement(fit.scene, evidence, fit.kept) if is_lone else apart
        else:
            fit = still
    if apart.max() > _DISAGREEMENT:
        warning = (
            f"The data disagree over time, most in {_when(parts_of(times) == apart.argmax(), times)}, and no "
            "rigid move explains it, so the image may be blurred or streaked. If the subject moved, repeat "
            "the scan. If the contrast changed or organs moved, set spokes_per_frame or gating.signal."
        )
    if fit is still:
        return _Finding(warning=warning)

    kept = fit.kept
    for size, level in list(zip(sizes, levels, strict=True))[1:] if options.motion != "off" else ():
        fit = fit.on(size, few, level.rounds)
    kept = kept | fit.kept  # Some only needed a finer pose.
    away = (fit.poses * as_lengths(fit.poses, fov)).norm(dim=1) / (finest or pixel.min())
    if options.motion == "off":
        if (moved := (away > _BLURRING) | ~kept).any():
            warning = (
                f"The subject moved in {_when(moved, times)}, which blurs the image. "
                "Set motion=auto to correct it."
            )
        return _Finding(warning=warning)
    if not kept.all():
        warning = warning or (
            f"No pose explains {_when(~kept, times)}, as after a move through the slice. "
            f"{int((~kept).sum())} of them are left out, at a cost in quality."
        )
    is_visible = is_forced or not kept.all() or away[kept].max() > _VISIBLE
    return _Finding(fit.poses, kept, warning) if is_visible else _Finding(warning=warning)


def _with_margins(result: Reconstruction) -> Size:
    """Its grid, wider along each axis on which the body reaches an edge.

    On a coarse grid the body would wrap round there, and that misfit would pass for motion.
    """
    image, grid = result._uncropped.image.cpu(), []
    squares = power(image / (torch.view_as_real(image).abs().amax() + TINY))
    for axis, n in enumerate(result.grid, -len(result.grid)):
        ends = (squares.narrow(axis, start, math.ceil(_EDGE * n)) for start in (0, n - math.ceil(_EDGE * n)))
        is_reached = max(each.mean() for each in ends) > _LIT * squares.mean()
        grid.append(n + 2 * round(_MARGIN * n) * bool(is_reached))
    return tuple(grid)


def _pixel(matrix: Size, options: Options) -> Tensor:
    """Its sides (axes,), with x first."""
    return torch.tensor((options.pixel_size or (1.0,) * len(matrix))[::-1])


def _stretched(frame: Samples, matrix: Size, grid: Size) -> Samples:
    """In cycles per FOV of the grid, and in the units in which the image is then what a result has."""
    stretch = torch.tensor(grid[::-1]) / torch.tensor(matrix[::-1])
    return replace(frame, values=frame.values / stretch.prod().sqrt(), points=frame.points * stretch)


def _in_few_coils(
    frame: Samples, result: Reconstruction, matrix: Size, grid: Size, fov: Tensor, size: Size
) -> tuple[Samples, Scene, float]:
    """The centre of k-space for a grid of `size`, the result as a scene, and the factor on the noise."""
    band = tuple(math.ceil(n * m / g) for n, m, g in zip(size, matrix, grid, strict=True))
    # At random, since every so many spokes may point the same way.
    chosen = torch.randperm(len(frame.times), generator=torch.Generator().manual_seed(0)) < _MOST_READOUTS
    centre = _stretched(frame.only(chosen[frame.readouts] & in_band(frame.points, band)), matrix, grid)
    scale = 1 / (float(centre.values.abs().max()) + TINY)
    scaled = centre.values * scale
    mixing = torch.linalg.eigh(scaled @ scaled.mH)[1][:, -_MOST_COILS:].mH
    start = result._uncropped
    few = centre.mixed(mixing * scale)
    scene = Scene.of(few, start.image * scale, start.maps, grid, fov, size, mixing)
    return few, scene, scale * math.sqrt(math.prod(matrix) / math.prod(grid))


def _undone(
    frame: Samples, result: Reconstruction, finding: _Finding, matrix: Size, options: Options
) -> Samples:
    """The samples of a subject who lay still. The first `result` tells what the coils' staying behind did."""
    if finding.poses is None or finding.kept is None:
        return frame
    frame = frame.only(finding.kept[frame.readouts] & in_band(frame.points, matrix))
    start, fov = result._uncropped, _pixel(matrix, options) * torch.tensor(result.grid[::-1])
    wide, image = _stretched(frame, matrix, result.grid), start.image.cpu()
    most = max(1, (1 << 24) // image.numel())  # coils at once, for the sake of a volume's memory
    parts = [
        Scene(replace(wide, values=values), image, maps.cpu(), fov).as_if_still(finding.poses)
        for values, maps in zip(wide.values.split(most), start.maps.split(most, 1), strict=True)
    ]
    still = _stretched(
        replace(parts[0], values=torch.cat([each.values for each in parts])), result.grid, matrix
    )
    return _renumbered(still)


def _renumbered(frame: Samples) -> Samples:
    """Without the readouts that have no samples left."""
    readouts, numbers = frame.readouts.unique_consecutive(return_inverse=True)
    return replace(frame, readouts=numbers, times=frame.times[readouts], patterns=frame.patterns[readouts])


def _in_degrees(poses: Tensor) -> Tensor:
    turns, shifts = poses.tensor_split([-axes_of(poses)], dim=1)
    return torch.cat([turns.rad2deg(), shifts], dim=1)


def _when(chosen: Tensor, times: Tensor) -> str:
    """The chosen readouts (readouts,), counted in the order of time."""
    places = chosen[times.argsort(stable=True)].nonzero()[:, 0] + 1
    return f"readouts {int(places[0])} to {int(places[-1])} of {len(times)}"
