"""ISMRMRD files: raw data in, images out."""

from gadget.mrd.files.images import ImageFile
from gadget.mrd.files.raw import RawFile

__all__ = ["ImageFile", "RawFile"]
