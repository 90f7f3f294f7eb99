"""`make tutorial`: run the pages that show their output, and put that and their pictures back."""

import contextlib
import io
import re
import shutil
import tempfile
import warnings
from pathlib import Path

from torchsmc import InferenceWarning

DOCS = Path(__file__).resolve().parents[1]
_PAGES = (
    "tutorial",
    "multilevel",
    "prediction",
    "checking",
    "comparing",
    "warnings",
    "zeros-and-spread",
    "time-series",
    "state-space",
    "forecasting",
)
_EXAMPLE_AND_OUTPUT = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.S | re.M)


def with_output(page: str) -> str:
    """The page, with what each example prints in a block below it."""
    namespace = {"__name__": "example"}

    def run(match: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match[2], namespace)
        output = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
        return match[1] + (f"\n```text\n{output}\n```\n" if output else "")

    return _EXAMPLE_AND_OUTPUT.sub(run, page)


def main() -> None:
    warnings.simplefilter("error", InferenceWarning)  # the page would not show it
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in _PAGES:
            page = DOCS / f"{name}.md"
            page.write_text(with_output(page.read_text(encoding="utf-8")), encoding="utf-8")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "tutorial")


if __name__ == "__main__":
    main()
