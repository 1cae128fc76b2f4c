"""`ir2d2 inspect`: what a file holds, and every assumption that `recon` would make."""

from gadget.cli import options


def inspect(
    source: options.Source,
    config: options.Config = None,
    assignments: options.Assignments = None,
    noise: options.Noise = None,
    group: options.Group = None,
    trajectory: options.Trajectory = None,
    matrix: options.Matrix = None,
) -> None:
    """Show what a file holds and what a reconstruction would assume."""
    from gadget.cli.inputs import open_any_scan, separate_noise
    from gadget.mrd.header import parse_header
    from gadget.mrd.survey import Survey
    from gadget.settings import load_settings
    from gadget.text import printable

    settings = load_settings(config, assignments or ())
    raw, settings = open_any_scan(source, settings, group, trajectory, matrix)
    with raw:
        header = parse_header(raw.header_xml)
        survey = Survey(header, settings)
        try:
            survey.read(raw.acquisitions(), separate_noise(noise, raw, header))
        finally:  # What was learned before a refusal helps to understand it.
            print(printable(f"{source}, group {raw.group}" if raw.group else str(source)))
            for name, value, origin in survey.rows():
                print(printable(f"  {name.replace('_', ' '):<18}{origin:<10}{value}"))
            for notice in survey.notices:
                print(printable(f"{notice.level.capitalize()}: {notice.text}"))
