"""Where settings come from: a local user, who may name files, or a remote client, who may not."""

from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from gadget.settings.model import Settings
from gadget.settings.validation import has_key, plain, resolve, validate, validate_layers
from gadget.settings.yaml_file import read_yaml
from gadget.text import quoted
from ir2d2_core.catalogue import installed_weights, weights_in
from ir2d2_core.errors import InputError

_DEFAULT_PRESET = "ir2d2"
_PRESET_KEYS = ("config", "customconfig")  # FIRE's; the later one wins.
_LEFT_TO_THE_PRESET = ("outputcorrectshading", "outputinterpolation", "outputupright", "outputname")


def installed_presets() -> list[str]:
    names = (entry.name for entry in resources.files("ir2d2_config").iterdir())
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def is_setting(key: str) -> bool:
    """Whether `remote_settings` knows `key`, in any spelling."""
    return plain(key) in _PRESET_KEYS or has_key(Settings, key)


def load_settings(config: str | None = None, assignments: Sequence[str] = ()) -> Settings:
    """The preset or YAML file `config`, changed by `key=value` assignments."""
    config = config or _DEFAULT_PRESET
    path, name = Path(config).expanduser(), _preset_name(config)
    if name in installed_presets() and not (path.suffix.lower() == ".yaml" and path.exists()):
        return validate(Settings, _preset(name), assignments)
    if not path.exists() or path.is_dir():
        raise InputError(f"{config} is neither a file nor a preset ({', '.join(installed_presets())}).")
    values = read_yaml(path)
    # Weights that lie beside the file are found from any working directory.
    weights = resolve(Settings, values).get(("weights",))
    if isinstance(weights, str) and weights not in installed_weights() and (path.parent / weights).exists():
        assignments = [f"weights={(path.parent / weights).resolve()}", *assignments]
    return validate(Settings, values, assignments)


def remote_settings(
    base: Settings, preset: str | None, overrides: Mapping[str, object], weights_folder: Path | None = None
) -> Settings:
    """`base`, changed by the keys of an installed preset and then by a client's own values.

    Those may name installed weights, or some in the `weights_folder`.
    """
    named = {plain(str(key)): value for key, value in overrides.items()}
    for key in _PRESET_KEYS:
        if named.get(key) is not None and str(named[key]).strip():
            preset = str(named[key])
    layers: list[Mapping[str, Any]] = [base.model_dump()]
    name = _preset_name(preset or _DEFAULT_PRESET)
    name = "inline" if name == "openrecon" else name  # That is what OpenRecon calls any config.
    if name != _DEFAULT_PRESET:
        if name not in installed_presets():
            raise InputError(
                f"Unknown config {quoted(preset)}. Choose from {', '.join(installed_presets())}."
            )
        layers.append(_preset(name))
    values = {key: value for key, value in overrides.items() if plain(str(key)) not in _PRESET_KEYS}
    # A scanner's form sends all of its fields, and one that is left at `auto` must not undo the preset.
    for key in [key for key, value in values.items() if str(value).strip().lower() == "auto"]:
        if plain(str(key)) == "outputmaps":
            values[key] = name == "scanner"
        elif (plain(str(key)) == "spokesperframe" and name == "grasp") or plain(
            str(key)
        ) in _LEFT_TO_THE_PRESET:
            del values[key]
    weights = resolve(Settings, values).get(("weights",))
    if weights is None:
        return validate_layers(Settings, [*layers, values])
    offered = {name: str(path) for name, path in weights_in(weights_folder).items()} if weights_folder else {}
    offered |= {name: name for name in installed_weights()}
    if str(weights) not in offered:
        raise InputError(
            f"The weights {quoted(weights)} are not installed on the server. "
            f"It has: {', '.join(sorted(offered)) or 'none'}."
        )
    return validate_layers(Settings, [*layers, values, {"weights": offered[str(weights)]}])


def _preset_name(config: str) -> str:
    return config.strip().lower().removesuffix(".xml").removesuffix(".yaml")


def _preset(name: str) -> dict[str, Any]:
    with resources.as_file(resources.files("ir2d2_config") / f"{name}.yaml") as path:
        return read_yaml(path)
