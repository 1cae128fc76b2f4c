"""Follow a tutorial as a reader would. `python -m docs.tutorials.run` renews the tutorials' pictures."""

import contextlib
import os
import re
import runpy
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

from tests.support.serving import run_cli, server_process

TUTORIALS = sorted(Path(__file__).resolve().parent.glob("*.md"))
_BLOCK = re.compile(r"(?ms)^```(sh|python)\n(.*?)^```")


def pictures_of(page):
    return re.findall(r"!\[[^]]*\]\(([\w.-]+)\)", page.read_text("utf-8"))


def follow(page):
    """Run the page's `sh` and `python` blocks in the current folder. Returns the variables of the latter."""
    variables, port = {}, None
    with contextlib.ExitStack() as servers:
        for language, text in _BLOCK.findall(page.read_text("utf-8")):
            if language == "python":
                exec(text, variables)
                continue
            for line in text.replace("\\\n", " ").splitlines():
                program, *words = shlex.split(line, comments=True)
                if program == "python":
                    with patch.object(sys, "argv", words[1:]):
                        runpy.run_module(words[1], run_name="__main__")
                elif words[0] == "serve":  # On a free port, so that a real server is not disturbed.
                    _, port = servers.enter_context(server_process(Path("serve.log"), *words[1:-1]))
                elif run_cli(*words, *["--port", port] * (words[0] == "send")):
                    raise RuntimeError(f"{page.name}: `{line}` failed")
    return variables


if __name__ == "__main__":
    sys.path.insert(0, str(Path.cwd()))
    for tutorial in TUTORIALS:
        if tutorial.stem in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                os.chdir(folder)
                follow(tutorial)
                for picture in pictures_of(tutorial):
                    shutil.copy(picture, tutorial.parent)
                os.chdir(tutorial.parent)
