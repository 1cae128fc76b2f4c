"""Settings presets, training recipes and Gadgetron chains, installed as `ir2d2_config`."""
