"""`python -m gadget.cli` is the `ir2d2` command."""

from gadget.cli import script

script()
