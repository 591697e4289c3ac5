"""Put each worked study's script, output and figure into its page; or only the named ones."""

import contextlib
import io
import runpy
import sys

import matplotlib

from benchmarks.common import DOCS, publish


def main():
    matplotlib.use("agg")
    for page in sorted((DOCS / "studies").glob("*.md")):
        if sys.argv[1:] and page.stem not in sys.argv[1:]:
            continue
        script = DOCS.parent / "examples" / f"{page.stem}.py"
        with contextlib.chdir(page.parent), contextlib.redirect_stdout(io.StringIO()) as output:
            runpy.run_path(str(script))
        code = script.read_text("utf-8").split("\n\n", 1)[1]
        publish(page, "script", f"```python\n{code}```", write=True)
        publish(page, "output", f"```text\n{output.getvalue()}```", write=True)


if __name__ == "__main__":
    main()
