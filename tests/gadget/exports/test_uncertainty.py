import nibabel
import numpy as np
import pydicom
import pytest
import torch

from gadget.mrd.files.results import ResultFile
from gadget.mrd.series import SERIES
from gadget.settings import load_settings
from ir2d2_core import InputError, Ir2d2Error, reconstruct
from ir2d2_core.evaluation.metrics import error_ranking
from ir2d2_core.simulation.images import drawn
from ir2d2_core.simulation.scans import protocol_scan
from tests.support.results import reconstructed, spot_scan, viewed
from tests.support.tensors import random_complex, random_points

ASKED = ("--set", "method=ir2d2", "--set", "iterations=2", "--set", "output.uncertainty=true")


def test_it_tells_where_and_how_wrong_the_image_is_and_leaves_the_image_alone():
    rng = np.random.default_rng(0)
    scan = protocol_scan(drawn(128, rng), rng, matrix=64, spokes=8, coils=6, loops=True)
    result, plain = (
        reconstruct(1e4 * scan.kspace, scan.trajectory, 64, uncertainty=each) for each in (True, False)
    )
    assert plain.uncertainty is None and torch.equal(result.image, plain.image)
    error = result.image.abs() - 1e4 * scan.image.abs()
    assert error_ranking(result.uncertainty, error) > 0.7
    assert 0.5 < result.uncertainty.norm() / error.norm() < 2


def test_it_follows_the_error_where_the_edges_do_not():
    """One object has the same edges however it is scanned. A user wants to know which scan to trust."""
    scans = [
        protocol_scan(
            drawn(128, np.random.default_rng(0)), np.random.default_rng(0), matrix=64, spokes=count, coils=6
        )
        for count in (6, 48)
    ]
    results = [reconstruct(each.kspace, each.trajectory, 64, uncertainty=True) for each in scans]
    few, many = (result.image.abs() - scan.image.abs() for result, scan in zip(results, scans, strict=True))

    def is_within_a_factor_of_two(of_few, of_many):
        return 0.5 < (of_few.norm() / of_many.norm()) / (few.norm() / many.norm()) < 2

    assert is_within_a_factor_of_two(*(each.uncertainty for each in results))
    assert not is_within_a_factor_of_two(*(torch.stack(torch.gradient(each.image.abs())) for each in results))


def test_it_is_refused_where_it_is_not_known():
    for other in ("method=jsense", "joint=causal", "warm_start=true"):
        with pytest.raises(Ir2d2Error, match="uncertainty needs"):
            load_settings(None, ["output.uncertainty=true", other])
    with pytest.raises(InputError, match="uncertainty is known only"):
        reconstruct(
            random_complex(1, 8, 32),
            random_points(256, (16, 16)).view(8, 32, 2),
            16,
            method="jsense",
            uncertainty=True,
        )


def test_every_style_and_export_keeps_it_in_the_units_of_the_image(tmp_path):
    shares = []
    for style in ("scanner", "research"):
        stored = reconstructed(
            spot_scan(), tmp_path / f"{style}.h5", *ASKED, "--set", f"output.style={style}"
        )
        with ResultFile(stored) as result:
            (frame,) = result.frames
            errors = frame.pixels(next(each for each in SERIES if each.name == "uncertainty"))
            shares.append(errors / frame.magnitude().max())
    np.testing.assert_allclose(*shares, atol=1e-4)
    for suffix in ("nii", "dcm"):
        viewed(stored, tmp_path / f"out.{suffix}")
    np.testing.assert_allclose(nibabel.load(tmp_path / "out_uncertainty.nii").get_fdata()[..., 0].T, errors)
    image = pydicom.dcmread(tmp_path / "out_uncertainty.dcm")
    step = image.RealWorldValueMappingSequence[0].RealWorldValueSlope
    np.testing.assert_allclose(image.pixel_array * step, errors, atol=step)
