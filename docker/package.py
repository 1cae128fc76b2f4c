#!/usr/bin/env python3
"""Make the package that a Siemens scanner installs: OpenRecon's zip, or FIRE's chroot.

It needs Docker, and nothing but Python itself.
"""

import argparse
import base64
import json
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DESCRIPTION = ROOT / "config/openrecon.json"
LABEL = "com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0"
# Scanners take CUDA 11.8 at most, and this is the last torch that was built for it.
TORCH, TORCH_INDEX = "torch==2.7.1", "https://download.pytorch.org/whl/{}"
NEWEST_ENGINE = 24  # Later ones save an image in a layout that OpenRecon cannot load.

FIRE_INI = """; Put these lines into the fire.ini that your workflow names.
[OpenRecon]
hostname=192.168.2.2
port={port}

[chroot]
start_chroot=true
chroot_image_path=/opt/medcom/MriCustomer/ice/fire/chroot
chroot_image_name={image}
chroot_command=/opt/ir2d2/start-fire.sh /tmp/share/log/ir2d2.log
chroot_search_string=python3
; A server that stays has its networks loaded for the next scan.
chroot_stop_after_finish=false
"""


def docker(*words: str | Path, capture: bool = False) -> bytes:
    try:
        done = subprocess.run(
            ["docker", *map(str, words)], cwd=ROOT, stdout=subprocess.PIPE if capture else None
        )
    except FileNotFoundError:
        sys.exit("Docker is not on PATH. Install it, or run this on a computer that has it.")
    if done.returncode:
        sys.exit(f"`docker {words[0]}` failed, so no package was made. Docker's own message is above.")
    return done.stdout or b""


def build(target: str, cpu: bool, *options: str) -> None:
    index = TORCH_INDEX.format("cpu" if cpu else "cu118")
    torch = ["--build-arg", f"TORCH={TORCH}", "--build-arg", f"TORCH_INDEX={index}"]
    docker(
        "build",
        "--platform",
        "linux/amd64",
        "-f",
        "docker/Dockerfile",
        "--target",
        target,
        *torch,
        *options,
        ".",
    )


def openrecon(description: dict, name: str, cpu: bool, folder: Path) -> None:
    engine = docker("version", "--format", "{{.Server.Version}}", capture=True).decode().strip()
    if int(engine.partition(".")[0]) > NEWEST_ENGINE:
        sys.exit(
            f"Docker's engine is {engine}, but OpenRecon loads only images that {NEWEST_ENGINE} or older has "
            f"saved. Use such an engine, for example docker:{NEWEST_ENGINE}-dind through DOCKER_HOST."
        )
    description["reconstruction"]["can_use_gpu"] = not cpu
    stem, tag = f"OpenRecon_{name}", ":v".join(f"OpenRecon_{name}".rsplit("_V", 1)).lower()
    label = base64.b64encode(json.dumps(description).encode()).decode()
    build("scanner", cpu, "-t", tag, "--label", f"{LABEL}={label}")
    leaflet = docker(
        "run", "--rm", "--network", "none", tag, "python", "/opt/ir2d2/leaflet.py", label, capture=True
    )
    docker("save", "-o", image := folder / f"{stem}.tar", tag)
    with zipfile.ZipFile(folder / f"{stem}.zip", "w", zipfile.ZIP_DEFLATED) as package:
        package.write(image, image.name)
        package.writestr(f"{stem}.pdf", leaflet)
    image.unlink()


def fire(description: dict, name: str, cpu: bool, folder: Path) -> None:
    build("chroot", cpu, "--output", f"type=local,dest={folder}")
    image = (folder / "chroot.img").rename(folder / f"FIRE_{name}.img")
    lines = FIRE_INI.format(port=description["reconstruction"]["port"], image=image.name)
    image.with_suffix(".ini").write_text(lines, newline="\r\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("openrecon", "fire"))
    parser.add_argument("--cpu", action="store_true", help="leave out CUDA, which takes gigabytes")
    parser.add_argument("-o", "--output", type=Path, default=Path("dist"), help="a folder (default: dist)")
    options = parser.parse_args()
    description = json.loads(DESCRIPTION.read_text("utf-8-sig"))
    general = description["general"]
    parts = general["vendor"], general["name"]["en"]
    if not all(part.isascii() and part.isalnum() for part in parts):
        sys.exit(
            f"The vendor and the name in {DESCRIPTION.name} become a file's name. Use letters and digits."
        )
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.output) as scratch:
        make = openrecon if options.kind == "openrecon" else fire
        make(description, f"{'_'.join(parts)}_V{general['version']}", options.cpu, Path(scratch).resolve())
        for path in sorted(Path(scratch).iterdir()):
            print(f"Wrote {path.replace(options.output / path.name)}")


if __name__ == "__main__":
    main()
