"""Quantitative maps against their truths, and T1 against BART. Times are CPU-seconds."""

import logging
import tempfile
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np

from benchmarks.peers import need_bart
from benchmarks.peers.recovery import BartRecovery
from benchmarks.problems import maps as problems
from benchmarks.speed.serving import threads
from benchmarks.table import Table, cpu_timed, figure
from tests.support.quantities import maps_in
from tests.support.scans import run_scan

BANDS = (300, 600, 1000, 1400, 2000)  # Of T1 in ms, within each of which the bias is taken.
# On the validation split these two flank the best weight, and wavelets were worse.
BART_PRIORS = ("L:3:3:0.008", "L:3:3:0.016")


class Runs:
    """Scans through the whole pipeline. It keeps what all models are judged by."""

    def __init__(self, given, *more):
        self._settings = [*given.assignments, "output.maps=false", *more]
        self.seconds, self.fit_shares, self.lacking, self.coverage = [], [], [], {}
        (small,) = problems.images_of(given.images(), 1, 32)
        run_scan(
            problems.spin_echoes(small, np.random.default_rng(0))[0], *given.assignments
        )  # Loads the weights.

    def maps(self, scan, model, truths):
        """Each of the `truths` that is a quantity, as it was found: (images, y, x)."""
        logger, told = logging.getLogger("gadget.quantify"), BufferingHandler(1 << 16)
        logger.setLevel(logging.DEBUG)
        logger.addHandler(told)
        result, seconds = cpu_timed(run_scan, scan, f"quantify.model={model}", *self._settings)
        logger.removeHandler(told)
        fitting = sum(record.args[-1] for record in told.buffer if record.msg.startswith("Fitted"))
        self.seconds.append(seconds)
        self.fit_shares.append(fitting / (seconds - fitting))
        tissue = truths["tissue"] if "tissue" in truths else truths["vessels"].any(0)
        found = {}
        for name in truths:
            values, deviations = (
                np.array([e.data[0, 0] for e in maps_in(result, n)]) for n in (name, f"{name}_sd")
            )
            if len(values):
                found[name] = values
                self.lacking.append(np.isnan(values[:, tissue]).mean())
            if len(deviations):
                self.coverage.setdefault(name, []).append(
                    (np.abs(values - truths[name]) < 2 * deviations)[:, tissue].mean()
                )
        return found


def percent_off(found, truths, name):
    return 100 * np.nanmean(np.abs(found / truths[name] - 1)[truths["tissue"]])


def _scans(problem, images, *arguments):
    return [problem(image, np.random.default_rng(n), *arguments) for n, image in enumerate(images)]


def _t1(runs, table, images, real):
    density, measured = problems.measured_t1(real / "t1map_brain_measured.npz", len(images[0]))
    scans = [
        *_scans(problems.look_locker, images),
        problems.look_locker(density, np.random.default_rng(99), measured),
    ]
    errors, ratios, truths_ms = [], [], []
    for scan, truths in scans:
        (found,) = runs.maps(scan, "t1", truths)["T1"]
        errors.append(percent_off(found, truths, "T1"))
        ratios.append((found / truths["T1"])[truths["tissue"]])
        truths_ms.append(truths["T1"][truths["tissue"]])
    ratios, bands = np.concatenate(ratios), np.digitize(np.concatenate(truths_ms), BANDS)
    biases = [100 * (np.nanmean(ratios[bands == band]) - 1) for band in range(1, len(BANDS))]
    table.row("T1", "two scans of one inversion and 768 spokes", figure("{:.1f}% and {:.1f}%", *errors[:2]))
    table.row("T1", "the same, from a measured map of a brain", figure("{:.1f}%", errors[2]))
    bands = "all three, in bands from 300 to 600, 1,000, 1,400 and 2,000 ms"
    table.row("T1's bias", bands, figure("{:+.1f}%, {:+.1f}%, {:+.1f}% and {:+.1f}%", *biases))
    table.aim("T1's largest bias in %", np.abs(biases).max(), most=1.5)


def _t2(runs, table, images):
    scans = _scans(problems.spin_echoes, images)
    errors = [percent_off(runs.maps(scan, "t2", truths)["T2"][0], truths, "T2") for scan, truths in scans]
    table.row("T2", "three scans of ten echoes with 21 spokes", figure("{:.1f}%", np.mean(errors)))


def _water_fat(runs, table, images):
    """Every second scan is bipolar, and every third has the other sign."""
    means = {}
    for tesla in (1.5, 3):
        errors = {"fat_fraction": [], "R2star": [], "field": []}
        for n, image in enumerate(images):
            scan, truths = problems.water_and_fat(image, np.random.default_rng(n), tesla, n % 2, n % 3 == 2)
            for name, (found,) in runs.maps(scan, "water-fat", truths).items():
                errors[name].extend(np.abs(found - truths[name])[truths["tissue"]])
        errors["swapped"] = 100 * (np.array(errors["field"]) > 50 * tesla)
        for (name, each), most in zip(errors.items(), (1.2, 3.5, 1.5, 0.1), strict=True):
            means.setdefault(name, []).append(np.nanmean(each))
            table.aim(f"{name} at {tesla} T", np.nanmean(each), most=most)
    scans = "three scans each at 1.5 and 3 T, of six echoes with 34 spokes, and a field of ±250 Hz"
    table.row("Fat fraction", scans, figure("{:.1f} and {:.1f} points", *means["fat_fraction"]))
    table.row(
        "Water and fat", "the same", figure("{:.2f}% and {:.2f}% of the pixels swap", *means["swapped"])
    )
    table.row("R2*", "the same", figure("{:.1f} and {:.1f} /s", *means["R2star"]))
    table.row("Field", "the same", figure("{:.1f} and {:.1f} Hz", *means["field"]))


def _flow(runs, table, images):
    net, peak = [], []
    for scan, truths in _scans(problems.flow, images):
        found, true = runs.maps(scan, "flow", truths)["velocity"], truths["velocity"]
        net.append([found[:, each].sum() / true[:, each].sum() for each in truths["vessels"]])
        peak.append(
            [np.abs(found[:, each]).max() / np.abs(true[:, each]).max() for each in truths["vessels"]]
        )
    scans = "three cines with 13 spokes an encoding, and vessels of 5, 8 and 12 pixels"
    for name, of, ratios, most in (("Net flow", scans, net, 3), ("Peak velocity", "the same", peak, 5)):
        errors = 100 * np.abs(np.array(ratios) - 1).mean(0)
        table.row(name, of, figure("{:.1f}%, {:.1f}% and {:.1f}%", *errors))
        table.aim(f"{name} in %", errors.max(), most=most)


def accuracy(given):
    real, table = given.folder("real"), Table(["Map", "Scan", "Error"])
    runs, (two, three) = Runs(given), (problems.images_of(given.images(), count, 128) for count in (2, 3))
    _t1(runs, table, two, real)
    for model in (_t2, _water_fat, _flow):
        model(runs, table, three)
    table.aim("Tissue with no value in %, at most", 100 * max(runs.lacking), most=1)
    table.aim("Time of the fit over that of the reconstruction, at most", max(runs.fit_shares), most=1)
    return table


def t1_against_bart(given):
    """One scan at 96², since `moba` takes so long."""
    need_bart()
    ((scan, truths),) = _scans(problems.look_locker, problems.images_of(given.images(), 1, 96))
    runs, table = Runs(given), Table(["Program", "Error of T1", "CPU-seconds"])

    def marks(found, seconds):
        return percent_off(found, truths, "T1"), seconds

    ours = marks(runs.maps(scan, "t1", truths)["T1"][0], runs.seconds[-1])
    with tempfile.TemporaryDirectory() as folder, threads(1):
        bart = BartRecovery(scan, Path(folder))
        pics, moba = min(marks(*bart.subspace(prior)) for prior in BART_PRIORS), marks(*bart.moba())
    for name, (error, seconds) in {
        "`ir2d2`": ours,
        "BART's `pics`, with four curves": pics,
        "BART's `moba`": moba,
    }.items():
        table.row(name, figure("{:.1f}%", error), figure("{:,.1f}", seconds))
    table.aim("Error over that of pics", ours[0] / pics[0], most=0.85)
    table.aim("Times as fast as pics", pics[1] / ours[1], least=5)
    return table


def deviations(given):
    """One scan of each kind at 64²."""
    images, table = (
        problems.images_of(given.images(), 1, 64),
        Table(["Map", "Errors within two standard deviations"]),
    )
    runs = Runs(given, "output.uncertainty=true")
    for model, scans in {
        "t1": _scans(problems.look_locker, images),
        "t2": _scans(problems.spin_echoes, images),
        "water-fat": _scans(problems.water_and_fat, images, 3, False, False),
        "flow": _scans(problems.flow, images),
    }.items():
        runs.maps(scans[0][0], model, scans[0][1])
    for name, (share,) in runs.coverage.items():
        table.row(f"`{name}`", figure("{:.0%}", share))
    return table
