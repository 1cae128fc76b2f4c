"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from gadget.limits import MAX_MATRIX, MIN_MATRIX
from ir2d2_core.catalogue import WEIGHTS_SUFFIX
from ir2d2_core.errors import InputError

EXPORTS = "The suffix picks the format: .png, .gif, .html, .nii, .nii.gz, .dcm, .cfl"

Source = Annotated[
    Path,
    typer.Argument(
        metavar="IN",
        help="ISMRMRD (.h5 or a stream), Siemens .dat or BART .cfl. - is a stream on standard input.",
        show_default=False,
    ),
]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="OUT.h5", help="The file to write.")]
Images = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="OUT.h5",
        help=f"{EXPORTS} or .h5. - writes an MRD stream to standard output.",
    ),
]
Maps = Annotated[bool, typer.Option("--maps", help="Also write the maps beside a .nii, .dcm or .cfl.")]
Trajectory = Annotated[
    Path | None,
    typer.Option(
        "--trajectory", metavar="FILE", help="Coordinates: a Pulseq .seq, an ISMRMRD file, or BART's .cfl."
    ),
]
Matrix = Annotated[
    int | None,
    typer.Option(
        "--matrix",
        min=MIN_MATRIX,
        max=MAX_MATRIX,
        metavar="N",
        help="The image size, in place of the header's.",
    ),
]
Config = Annotated[
    str | None, typer.Option("--config", metavar="NAME|FILE.yaml", help="A preset or a settings file.")
]
Assignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change one setting. Repeatable.")
]
Force = Annotated[bool, typer.Option("--force", help="Overwrite an existing output file.")]
Noise = Annotated[
    Path | None, typer.Option("--noise", metavar="NOISE.h5", help="A separate noise measurement.")
]
Group = Annotated[
    str | None,
    typer.Option("--group", metavar="NAME", help="The HDF5 group, or the number of the .dat's measurement."),
]


def check_weights_output(output: Path) -> None:
    """Refuse a name that could not be written, before any training."""
    if output.suffix != WEIGHTS_SUFFIX or not output.parent.is_dir():
        raise InputError(f"Cannot write {output}. Give a {WEIGHTS_SUFFIX} name in a folder that exists.")
