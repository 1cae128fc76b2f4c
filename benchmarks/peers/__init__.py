"""Other people's programs, and the settings that a search has found best for BART."""

import json
import shutil
from pathlib import Path

from benchmarks.given import Lacking


def need_bart():
    if not shutil.which("bart"):
        raise Lacking("Install BART, and put `bart` on PATH.")


def best_of_bart(kind, problem, given, search):
    """What `search()` gives for a problem. It takes minutes, so the answer is kept by the problem's name."""
    path = Path(__file__).with_name(f"bart_{kind}.json")
    known = json.loads(path.read_text("utf-8"))
    if given.retune or problem not in known:
        need_bart()
        known[problem] = search()
        path.write_text(json.dumps(known, indent=1, ensure_ascii=False) + "\n", "utf-8")
    return known[problem]
