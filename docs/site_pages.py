"""A hook for MkDocs. The site keeps the layout of the repository, so that one link works in both."""

from pathlib import Path

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
PATTERNS = (
    *("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "LICENSE", "CITATION.cff"),
    *("weights/README.md", "config/**/*.yaml", "benchmarks/results/*.png"),
    *(f"docs/**/*.{suffix}" for suffix in ("md", "png", "gif", "svg")),
)


def on_files(files, config):
    theme = [each for each in files if each.src_dir != config.docs_dir]
    paths = (path.relative_to(ROOT).as_posix() for pattern in PATTERNS for path in sorted(ROOT.glob(pattern)))
    return Files(
        [*theme, *(File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths)]
    )
