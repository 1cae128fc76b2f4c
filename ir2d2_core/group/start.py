"""A group's problem, and the estimate that a method starts from."""

from collections.abc import Sequence
from dataclasses import replace

from ir2d2_core.calibration.espirit import espirit_maps
from ir2d2_core.calibration.extent import widened
from ir2d2_core.calibration.given_maps import filled_in
from ir2d2_core.calibration.prepare import Measured, Prepared, prepare
from ir2d2_core.group.choices import Choices
from ir2d2_core.group.doubts import ONLY_NOISE
from ir2d2_core.methods.estimate import Estimate
from ir2d2_core.physics.grids import Shape, shape_of
from ir2d2_core.physics.samples import sent

_GRID_TURN = 4
_MOST_SURPRISE = 0.3  # of a frame's energy. If the frame before leaves more unexplained, the scene is new.


def prepared_for(
    frames: Sequence[Measured], matrix: Shape, choices: Choices, linked: bool = False
) -> Prepared:
    """The group's problem. Frames that are `linked` see each other."""
    least = choices.previous.grid if choices.previous else matrix
    grid = None if choices.is_due(_GRID_TURN) else least
    return prepare(
        frames,
        matrix,
        noise_covariance=choices.noise_covariance,
        calibration=choices.calibration,
        virtual_coils=choices.virtual_coils,
        grid=widened(matrix, (choices.extent, choices.extent)) if choices.extent else grid,
        least_grid=least,
        one_scale=linked,
        device=choices.device,
    )


def first_estimate(prepared: Prepared, choices: Choices) -> Estimate:
    """What a method starts from: an earlier frame, the user's maps, or ESPIRiT's."""
    problem, previous = prepared.problem, choices.previous
    grid, device = shape_of(problem.back_projections), problem.noise.device
    # The maps of a frame without signal, as when an inversion passes through zero, are a poor start.
    if previous is not None and previous.grid == grid and previous.warning != ONLY_NOISE:
        warm = Estimate.warm(
            problem, *prepared.to_virtual(*(each.to(device) for each in previous._uncropped))
        )
        if choices.carried is None:
            return warm
        left = prepared.unexplained_energy(warm.images, warm.maps, warm.coil_residuals)
        if bool(left - prepared.noise_energy < _MOST_SURPRISE * prepared.data_energy):
            memory, doubt = (None if each is None else each.to(device) for each in choices.carried[1:])
            return replace(warm, memory=memory, doubt=doubt)
    if choices.maps is not None:
        maps = sent(filled_in(choices.maps, grid), device)
        return Estimate.start(problem, prepared.to_virtual(maps[0], maps)[1])
    return Estimate.start(problem, espirit_maps(prepared.reference, choices.initial_maps))
