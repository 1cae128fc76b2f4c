"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Source = Annotated[Path, typer.Argument(metavar="IN.h5", help="ISMRMRD raw data.", show_default=False)]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="OUT.h5", help="The file to write.")]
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
    str | None, typer.Option("--group", metavar="NAME", help="The HDF5 group to read, if there are several.")
]
