"""The manual's examples. Every `ir2d2` command is parsed, and run if small generated files will do."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer

from gadget.cli import app
from gadget.settings import installed_presets, load_settings
from tests.support.gating import continuous, disc_movie, with_stamps
from tests.support.results import reconstructed
from tests.support.scans import Scan, base_scan, complex_noise, lines
from tests.support.serving import run_cli, serving
from tests.support.tools import run_tool

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
COMMANDS = typer.main.get_command(app).commands
FENCED = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```")
# The word anywhere in a line, unless it is an option's value or a folder.
CALL = re.compile(r"(?:^|(?:^| )(?!-|cd )\S+ +|bin/)ir2d2 +([^;&|>\s][^;&|>]*)")
# These never end, need a set of images, or take minutes.
ONLY_PARSED = ("serve", "adapt", "prepare", "train", "evaluate")


def blocks(is_wanted):
    return [
        pytest.param(text, id=f"{page.name}-{number}")
        for page in PAGES
        for number, (language, text) in enumerate(FENCED.findall(page.read_text("utf-8")))
        if is_wanted(language, text)
    ]


def shell_lines(text):
    return [line.strip() for line in text.replace("\\\n", " ").splitlines()]


def calls(text):
    for line in shell_lines(text):
        yield from (shlex.split(call, comments=True) for call in CALL.findall(line.partition(" #")[0]))


def parsed(words):
    """The command's parameters. Raises if it has no such options, or the settings no such keys or values."""
    name, *arguments = (word for word in words if word != "--verbose")
    if {"--help", "--version"} & set(words):
        return {}
    parameters = COMMANDS[name].make_context(name, arguments).params
    if name != "train" and not names_own_files(parameters):
        load_settings(parameters.get("config"), parameters.get("assignments") or ())
    return parameters


def names_own_files(parameters):
    settings = " ".join(parameters.get("assignments") or ())
    is_file = str(parameters.get("config")).endswith(".yaml")
    return is_file or parameters.get("images") or re.search(r"weights=|device=cuda", settings)


def provide(name, parameters):
    """Make the inputs that no earlier command of the example has made."""
    source, noise = (parameters.get(key) and Path(parameters[key]) for key in ("source", "noise"))
    scan = base_scan(coils=4, matrix=32)
    if parameters.get("config") == "cine" or "gating.signal" in str(parameters.get("assignments")):
        scan = with_stamps(continuous(disc_movie(24), 400, 16, breath=2))
    if noise and not noise.exists():
        Scan(lines(complex_noise((4, 8, 256), 0.01), flags=[19])).write(noise)
    if source and not source.exists():
        source.parent.mkdir(parents=True, exist_ok=True)
        reconstructed(scan, source) if name == "view" else scan.write(source)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("text", blocks(lambda language, text: language != "python" and any(calls(text))))
def test_commands(text):
    for line in shell_lines(text):
        if line.startswith("bart ") and shutil.which("bart"):
            run_tool(*shlex.split(line, comments=True))
        for written in calls(line):
            words = [word.lstrip("/~") for word in written]  # Absolute paths move into the test's folder.
            name, parameters = words[0], parsed(words)
            is_elsewhere = "--host" in words or "--port" in words or line.startswith("docker")
            lacks_arrays = parameters.get("trajectory") and not Path(parameters["trajectory"]).exists()
            is_piped = "-" in words
            if name in ONLY_PARSED or is_elsewhere or is_piped or lacks_arrays or names_own_files(parameters):
                continue
            provide(name, parameters)
            # Examples in one block may be alternatives with the same output.
            words += ["--force"] * ("force" in parameters)
            if name == "send":
                with serving() as port:
                    assert run_cli(*words, "--port", port) == 0
            else:
                assert run_cli(*words) == 0
            assert not parameters.get("output") or Path(parameters["output"]).exists()


@pytest.mark.parametrize("text", blocks(lambda language, text: language == "python"))
def test_python(text):
    for name in set(re.findall(r'File\("(\w+\.h5)"', text)):
        reconstructed(base_scan(coils=4, matrix=32), Path(name))
    for name in set(re.findall(r'reconstruct_file\("(\w+\.h5)"', text)):
        base_scan(coils=4, matrix=32).write(name)
    exec(text, {})


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/tutorials/*.md")), ids=lambda page: page.name)
def test_the_commands_that_a_tutorial_only_mentions_can_be_parsed(page):
    commands = [words for _, text in FENCED.findall(page.read_text("utf-8")) for words in calls(text)]
    assert commands and all(map(parsed, commands))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_options_and_paths_in_the_prose_exist(page):
    prose = FENCED.sub("", page.read_text("utf-8"))
    for name, rest in re.findall(r"`ir2d2 (\w+)([^`]*)`", prose):
        options = {option for parameter in COMMANDS[name].params for option in parameter.opts}
        assert set(re.findall(r"(?<= )--?[a-z][\w-]*", rest)) <= {*options, "--help", "--verbose"}
        assert set(re.findall(r"--config ([a-z]+)(?: |$)", rest)) <= set(installed_presets())
    paths = [ROOT / path for path in re.findall(r"`((?:gadget|ir2d2_core|tests)/[\w/.]*)`", prose)]
    paths += [page.parent / link for link in re.findall(r"\]\(([\w./-]+)[#)]", prose)]
    assert [path for path in paths if not path.exists()] == []


@pytest.mark.parametrize(
    "line",
    ["ir2d2 rekon a", "A=1 time ir2d2 view a --mapz", "docker run ir2d2:cpu ir2d2 serve --set metod=jsense"],
)
def test_a_wrong_example_is_caught(line):
    (words,) = calls(line)
    with pytest.raises(Exception, match=r"rekon|mapz|metod"):
        parsed(words)
