"""One validated model of the settings, filled from presets, files, the command line and clients."""

from gadget.settings.model import Settings
from gadget.settings.sources import installed_presets, is_setting, load_settings, remote_settings
from gadget.settings.validation import validate
from gadget.settings.yaml_file import read_yaml

__all__ = [
    "Settings",
    "installed_presets",
    "is_setting",
    "load_settings",
    "read_yaml",
    "remote_settings",
    "validate",
]
