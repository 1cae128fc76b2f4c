"""How long a browser takes to open the report of a long movie.

Run it from the checkout, with `chromium` on PATH: python -m benchmarks.report
"""

import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks import common, movie_problems
from tests.support.serving import QUICK, run_cli
from tests.support.tools import browse

# The browser prints the page in the end, which a reader does not wait for.
WHEN_DRAWN = '<script>onload = () => document.body.textContent = `drawn ${byId("frame").max}`</script>'


def main():
    with tempfile.TemporaryDirectory() as name:
        raw, page = (
            movie_problems.write(Path(name, "in.h5"), movie_problems.timed_cine(None), 200),
            Path(name, "out.html"),
        )
        run_cli("recon", raw, "-o", page, "--set", QUICK, "--set", "output.complex=true")
        page.write_text(page.read_text("utf-8") + WHEN_DRAWN, "utf-8")
        rounds = []
        for _ in range(3):
            began = time.perf_counter()
            assert "drawn 200" in browse(page.as_uri(), Path(name))
            rounds.append(time.perf_counter() - began)
        text = f"{median(rounds):.1f} s with the browser's start, for {page.stat().st_size / 1e6:.0f} MB"
    sys.exit(not common.verdict("200 frames of 128²", text, 3, median(rounds) <= 3))


if __name__ == "__main__":
    main()
