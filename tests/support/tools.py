"""Other people's programs, which tests use where they are installed."""

import os
import shutil
import subprocess

import pytest


def needs(*programs):
    missing = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(missing), reason=f"not on PATH: {', '.join(missing)}")


def run_tool(*words, cwd=None):
    """What the program printed. It must succeed."""
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=120, cwd=cwd)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def browse(address, folder, *options):
    """The page's markup once its scripts have run in headless Chromium."""
    quiet = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["--headless", "--no-first-run", "--no-proxy-server", *(f"--disable-{name}" for name in quiet)]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    return run_tool(
        "chromium", *flags, f"--user-data-dir={folder / 'profile'}", *options, "--dump-dom", address
    )
