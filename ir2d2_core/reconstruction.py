"""The one call that takes k-space to an image and its maps."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ir2d2_core import arguments
from ir2d2_core.calibration.espirit import espirit_maps, sigpy_maps
from ir2d2_core.calibration.extent import widened
from ir2d2_core.calibration.prepare import Prepared, prepare
from ir2d2_core.catalogue import METHODS_WITHOUT_NETWORKS
from ir2d2_core.errors import InputError, Ir2d2Error
from ir2d2_core.methods import BY_NAME
from ir2d2_core.methods.options import Options
from ir2d2_core.methods.series import Estimate, Iteration
from ir2d2_core.physics.grids import Shape, crop

_INITIAL_MAPS = {"espirit": espirit_maps, "sigpy": sigpy_maps}
_WIDEST_EXTENT = 4
_MOST_MISFIT = 4.0
_MOST_UNEXPLAINED = 0.1  # With little noise, a harmless misfit is many times as large.
_LEAST_DATA = 1.3  # times the noise's energy. Pure noise reaches 1.2, in the strongest of many coils.


@dataclass(frozen=True)
class Reconstruction:
    """The result of `reconstruct`. Tensors are on the device that did the work."""

    image: Tensor
    """(y, x), complex64, in the units of the data."""
    maps: Tensor
    """(coils, y, x), complex64, for the channels as given, with root sum of squares 1."""
    history: tuple[Iteration, ...]
    method: str
    """The method that made the image: `jsense` after a fallback."""
    fallback: str | None
    """Why the networks failed, if they did."""
    grid: Shape
    """The (y, x) that was solved on before cropping to the matrix."""
    virtual_coils: int
    noise_level: float
    """The standard deviation of the noise in a sample, in the units of the data."""
    misfit: float
    """The density-weighted norm of what the result leaves unexplained of the data, over that of the noise."""
    warning: str | None
    """Why not to trust the image: the misfit is more than noise can explain, or the data are only noise."""
    timings: dict[str, float]
    """Seconds by stage."""
    iterates: Tensor | None
    """(iterations, y, x), the image after each entry of the history, if `keep_iterates` asked for it."""
    _uncropped: tuple[Tensor, Tensor] = field(repr=False)


def reconstruct(
    kspace: Any,
    trajectory: Any,
    matrix: int | Sequence[int],
    *,
    method: str = "ir2d2",
    weights: str | Path | None = None,
    device: str | torch.device | None = None,
    noise_covariance: Any = None,
    calibration: tuple[Any, Any] | None = None,
    iterations: int | None = None,
    virtual_coils: int | None = None,
    extent: float | None = None,
    initial_maps: str = "espirit",
    update_conditions: bool = True,
    previous: Reconstruction | None = None,
    keep_iterates: bool = False,
) -> Reconstruction:
    """Reconstruct one 2D frame and its coil maps.

    The result predicts the data, but for signal outside the FOV, as

        kspace = 1/√pixels · Σ maps · image · exp(-2πi (kx·x/nx + ky·y/ny)),  x, y counted from n // 2.

    Args:
        kspace: (coils, spokes, samples), a NumPy array or a tensor, without density compensation.
            Readouts of unequal length go in one after another, as one long spoke.
        trajectory: (spokes, samples, 2) as (kx, ky) in cycles per FOV, with gradient delays corrected.
            Samples beyond ±matrix/2 are ignored.
        matrix: the size of the image: one number, or (y, x).
        method: `ir2d2`, `jsense`, `cg-sense`, `gridding`, or one of the paper's.
        weights: the name of installed weights or the path of a file; by default the method's own.
        device: `auto`, `cpu` or `cuda[:n]`; by default that of `kspace`.
        noise_covariance: (coils, coils), the mean of n nᴴ for one sample. The data are whitened with it.
        calibration: (kspace, trajectory) of lines that are for the maps alone. The first maps come from
            them if they cover the centre of k-space better than the image's lines do.
        iterations: of the series, CG steps for `cg-sense`, or sampling steps for `dds`.
        virtual_coils: how many to solve with; by default as many as hold signal, up to 12.
        extent: the width to solve on, in FOVs; by default what the object needs, up to 2.
        initial_maps: `espirit`, or `sigpy` for SigPy's slower ESPIRiT.
        update_conditions: False keeps every update of a series, even if its residual does not fall.
        previous: the frame before in a movie, whose image and maps are then the start.
        keep_iterates: also return the image after each iteration.

    Raises:
        InputError: an argument cannot be used.
        WeightsError: the weights are missing or damaged.
    """
    timings: dict[str, float] = {}
    _check_options(method, initial_maps, extent)
    arguments.check_count("iterations", iterations)
    arguments.check_count("virtual_coils", virtual_coils)
    shape = arguments.checked_matrix(matrix)
    chosen = arguments.choose_device(device, kspace)
    with torch.no_grad():
        with _timed(timings, "prepare", chosen):
            kspace, trajectory = arguments.checked_data(kspace, trajectory, shape, chosen)
            if previous is not None and previous.maps.shape != (len(kspace), *shape):
                previous = None
            prepared = prepare(
                kspace,
                trajectory,
                shape,
                noise_covariance=arguments.checked_covariance(noise_covariance, kspace),
                calibration=arguments.checked_calibration(calibration, kspace, shape),
                virtual_coils=virtual_coils,
                grid=widened(shape, (extent, extent)) if extent else None,
                least_grid=previous.grid if previous else shape,
            )
        with _timed(timings, "maps", chosen):
            start = first_estimate(prepared, initial_maps, previous)
        with _timed(timings, "series", chosen):
            seen: list[Tensor] = []

            def keep(estimate: Estimate) -> None:
                seen.append(crop(prepared.to_channels(estimate.image, estimate.maps)[0], shape))

            options = Options(weights, iterations, keep if keep_iterates else None, update_conditions)
            estimate, history, fallback = _solve(method, start, options)
        with _timed(timings, "finish", chosen):
            image, maps = prepared.to_channels(estimate.image, estimate.maps)
            misfit, unexplained = prepared.misfit(estimate.maps * estimate.image, estimate.coil_residuals)
    return Reconstruction(
        image=crop(image, shape).contiguous(),
        maps=crop(maps, shape).contiguous(),
        history=history,
        method="jsense" if fallback else method,
        fallback=fallback,
        grid=(image.shape[0], image.shape[1]),
        virtual_coils=len(estimate.maps),
        noise_level=prepared.noise_level,
        misfit=misfit,
        warning=_warning(prepared, misfit, unexplained, fitted=bool(history)),
        timings=timings,
        # After a fallback, the first ones are those of the networks that failed.
        iterates=torch.stack(seen[-len(history) :]) if seen else None,
        _uncropped=(image, maps),
    )


def _check_options(method: str, initial_maps: str, extent: float | None) -> None:
    if method not in BY_NAME:
        raise InputError(f"method is {method!r}. Choose one of {', '.join(BY_NAME)}.")
    if initial_maps not in _INITIAL_MAPS:
        raise InputError(f"initial_maps is {initial_maps!r}. Choose one of {', '.join(_INITIAL_MAPS)}.")
    if extent is not None and not 1 <= extent <= _WIDEST_EXTENT:
        raise InputError(f"extent is {extent!r}. Give 1 to {_WIDEST_EXTENT} FOVs, or leave it unset.")


def first_estimate(prepared: Prepared, initial_maps: str, previous: Reconstruction | None = None) -> Estimate:
    """What a method starts from."""
    problem = prepared.problem
    if previous is None or previous.grid != problem.back_projections.shape[1:]:
        return Estimate.start(problem, _INITIAL_MAPS[initial_maps](prepared.reference))
    image, maps = (each.to(problem.noise.device) for each in previous._uncropped)
    return Estimate(problem, *prepared.to_virtual(image, maps))


def _solve(
    method: str, start: Estimate, options: Options
) -> tuple[Estimate, tuple[Iteration, ...], str | None]:
    """Run the method. If its networks fail, the scan is not lost: joint SENSE stands in."""
    try:
        return (*BY_NAME[method](start, options), None)
    except (FloatingPointError, MemoryError, RuntimeError) as error:
        if method in METHODS_WITHOUT_NETWORKS:
            raise Ir2d2Error(
                f"{method} failed: {_reason(error)}. Try a smaller matrix or device=cpu."
            ) from error
        reason = _reason(error)
    # Outside the handler, so that the memory which the traceback holds is free again.
    estimate, history, _ = _solve("jsense", start, Options(observe=options.observe))
    return estimate, history, reason


def _warning(prepared: Prepared, misfit: float, unexplained: float, *, fitted: bool) -> str | None:
    """Why not to trust the image. A misfit says nothing of a method that never `fitted` the data."""
    if prepared.data_energy < _LEAST_DATA * prepared.noise_energy:
        return (
            "The data hold little but noise, so any pattern in the image may be noise too. "
            "Check the coils and the position of the slice."
        )
    if not fitted or misfit <= _MOST_MISFIT or unexplained <= _MOST_UNEXPLAINED:
        return None
    return (
        f"The image leaves {unexplained:.0%} of the data unexplained, more than noise can account for, so "
        "it may be wrong. Check the spokes' angles and delays, or repeat the scan if the subject moved."
    )


def _reason(error: Exception) -> str:
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error):
        return "out of memory"
    return str(error).partition("\n")[0] or type(error).__name__


@contextmanager
def _timed(timings: dict[str, float], stage: str, device: torch.device) -> Iterator[None]:
    begun = time.perf_counter()
    yield
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    timings[stage] = time.perf_counter() - begun
