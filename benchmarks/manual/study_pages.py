"""Put each worked study's script, output and figure into its page; or only the named ones."""

import argparse
import contextlib
import io
import runpy

import matplotlib

from benchmarks.common import DOCS, progress, publish


def main():
    pages = {page.stem: page for page in sorted((DOCS / "studies").glob("*.md"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(pages), help=", ".join(pages))
    names = parser.parse_args().studies
    if unknown := [name for name in names if name not in pages]:
        parser.error(f"there is no study {unknown[0]!r}; choose from {', '.join(pages)}")
    matplotlib.use("agg")
    for name in progress(names, "Studies"):
        page = pages[name]
        script = DOCS.parent / "examples" / f"{name}.py"
        with contextlib.chdir(page.parent), contextlib.redirect_stdout(io.StringIO()) as output:
            runpy.run_path(str(script))
        code = script.read_text("utf-8").split("\n\n", 1)[1]
        publish(page, "script", f"```python\n{code}```", write=True)
        publish(page, "output", f"```text\n{output.getvalue()}```", write=True)


if __name__ == "__main__":
    main()
