"""Joint training of the default method: all image networks at once, on what the whole series returns.

Trained in turn, each network does the best that it can by itself, and the series soon levels off.
Trained together, they can leave work and hints for each other.
"""

from collections.abc import Sequence
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.methods.image_step import line_search, proposed
from ir2d2_core.methods.ir2d2 import SETTLED, maps_settle_early
from ir2d2_core.methods.map_step import MapProposal, MapStep, with_maps
from ir2d2_core.methods.series import Step, update_maps
from ir2d2_core.networks.series_networks import ImageNetwork, SeriesNetworks
from ir2d2_core.physics.operators import Coils
from ir2d2_core.physics.pixelwise import energy, magnitude, power
from ir2d2_core.simulation.image_set import ImageSet
from ir2d2_core.training.default.batches import NewScans
from ir2d2_core.training.default.examples import map_example, map_misfit
from ir2d2_core.training.gradients import Draw
from ir2d2_core.training.problems import Case, flawed_case, varied_case

_EARLIER_WEIGHT = 0.03  # Each iterate stays an image in its own right, for those who ask for fewer.
_RISE_WEIGHT = 0.05
_MAP_WEIGHT = 0.03
_COMPLEX_WEIGHT = 0.25
_LESION_WEIGHT = 14.0
_RIM_WEIGHT = 0.25
_PLANE = (0, 2, 3)  # the axes within one scan
_RIMS = (1, 2, 6)  # widths in pixels
_HEAVY_NOISE = 0.1  # a variance, in the same unit as the next
_USUAL_TISSUE = 2.5  # a square of the magnitude, likewise
_NEGLIGIBLE = 1e-4  # a mean square error, of an image whose mean square is about 1


def new_scan(draw: Draw, *, images: ImageSet, matrices: tuple[int, ...], flawed: float = 0.0) -> Case:
    """All scans of a step have one size. A share of them is `flawed`."""
    simulate = flawed_case if flawed and draw.rng.random() < flawed else varied_case
    return simulate(images, draw.rng, (int(draw.shared.choice(matrices)),))


def joint_loss(
    networks: nn.Module,
    draws: Sequence[Draw],
    *,
    series: SeriesNetworks,
    scans: NewScans,
    ending_batch: int | None = None,
) -> Tensor:
    """The mean loss of `series` on new scans. `networks` are those of it that learn."""
    case = scans(draws)
    mapped = range(1, SETTLED if maps_settle_early(case.problem) else len(series))
    estimate, truth = Estimate.start(case.problem, case.first_maps), case.truth

    error = partial(image_error, case=case)

    def image_step(network: nn.Module, before: Estimate) -> Estimate:
        after = proposed(cast(ImageNetwork, network), before)
        # A rejection has no gradient. So every update is kept here, and pays if its residual has risen.
        rise = (energy(after.image_residual) / energy(before.image_residual)).log()
        asides.append(_EARLIER_WEIGHT * error(after) + _RISE_WEIGHT * rise.relu().mean())
        return line_search(before, after)

    asides: list[Tensor] = []
    for index in range(len(series)):
        map_network, image_network = series.pair(index)
        map_step: Step | None = MapStep(map_network) if index in mapped else None
        if map_step and map_network and map_network in set(networks.modules()):
            # The images take the maps as given, so a map network has a loss of its own.
            with torch.no_grad():
                example = map_example(estimate, truth)
            proposal = MapProposal(example["fitted"], example["change"], example["brightness"])
            fitted = proposal.corrected(map_network)
            asides.append(_MAP_WEIGHT * map_misfit(fitted, example["target"], example["weight"]))
            map_step = partial(with_maps, fitted.detach())
        before = update_maps(estimate, map_step).estimate
        estimate = image_step(image_network, before)
    if series.ending and (ending_batch is None or draws[0].part < ending_batch):
        longer = _detached(before)  # The usual result must not suffer for the sake of this one.
        for network in series.ending:
            longer = image_step(network, longer)
        asides.append(error(longer))
    return error(estimate) + torch.stack(asides).sum()


def image_error(estimate: Estimate, case: Case) -> Tensor:
    """A logarithm: quality is judged in dB, so an easy problem counts as much as a hard one."""
    excess = magnitude(estimate.images) - case.images.abs()
    squares, too_bright = excess.square(), excess.relu().square()
    # A mean square would gladly trade the contrast of a few small spots for a little less noise.
    of_magnitude = (squares if case.lesions is None else squares * (1 + _LESION_WEIGHT * case.lesions)).mean(
        _PLANE
    )
    # It also hardly sees a few spots or a rim that were made out of noise.
    peaks = too_bright.pow(3) + _NEGLIGIBLE**3
    of_spots = peaks.mean(_PLANE) ** (1 / 3)
    of_rim = (sum(_rim_mean(peaks, width) for width in _RIMS) / peaks.mean(_PLANE).detach()).log1p()
    # That costs detail. So noise counts against the tissue, which in a small body is far above the mean.
    tissue = power(case.images).square().mean(_PLANE) / (power(case.images).mean(_PLANE) + _NEGLIGIBLE)
    heavy = _HEAVY_NOISE * (tissue / _USUAL_TISSUE).clamp_min(1)
    noisiness = (case.problem.noise_variance.mean(_PLANE) / heavy).clamp_max(1).square()
    of_complex = power(estimate.images - Coils(estimate.maps).adjoint(case.truth)).mean(_PLANE)
    total = of_magnitude + noisiness * of_spots + _COMPLEX_WEIGHT * of_complex
    return ((total + _NEGLIGIBLE).log() / 2 + _RIM_WEIGHT * noisiness * of_rim).mean()


def _rim_mean(planes: Tensor, width: int) -> Tensor:
    """The mean (z,) of planes (1, z, y, x) within so many pixels of an edge. The corners count twice."""
    sides = planes[:, :, :width], planes[:, :, -width:], planes[..., :width], planes[..., -width:]
    return torch.cat([side[0].flatten(1) for side in sides], dim=1).mean(1)


def _detached(estimate: Estimate) -> Estimate:
    memory, doubt = (None if each is None else each.detach() for each in (estimate.memory, estimate.doubt))
    return Estimate(
        estimate.problem,
        estimate.images.detach(),
        estimate.maps.detach(),
        blank=estimate.blank,
        known_residuals=estimate.coil_residuals.detach(),
        memory=memory,
        doubt=doubt,
    )
