"""Execute the notebooks at full size, and store their output compactly: ``python notebooks/refresh.py [FILE...]``."""

import base64
import io
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from PIL import Image

#: What Python puts around a warning: the file and line before it, and the line of code after it.
WARNING = re.compile(r"^\S+:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.M)
#: What ArviZ's own dependencies announce.
DEPRECATION = re.compile(r"^(Future|Deprecation)Warning: .*\n", re.M)


def execute(path: Path, folder: str | Path) -> nbformat.NotebookNode:
    """Run a notebook in ``folder`` with this very Python, whatever kernels are installed."""
    notebook = nbformat.read(path, 4)
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    options = {"timeout": 1200, "record_timing": False, "coalesce_streams": True}
    NotebookClient(notebook, manager, resources={"metadata": {"path": folder}}, **options).execute(
        cleanup_kc=True
    )
    return notebook


def compact(output: nbformat.NotebookNode) -> None:
    """Give an image a palette, and take the paths out of warnings and the styles out of tables."""
    if "text" in output:
        output.text = DEPRECATION.sub("", WARNING.sub(r"\1", output.text))
    data = output.get("data", {})
    if "text/html" in data:
        data["text/html"] = re.sub(r"<style scoped>.*?</style>\n", "", data["text/html"], flags=re.S)
    if "image/png" in data:
        image, buffer = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
        image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(buffer, "png", optimize=True)
        data["image/png"] = base64.b64encode(buffer.getvalue()).decode()


if __name__ == "__main__":
    for name in ("BAYES_SPFA_SMALL", "BAYES_SPFA_OECD_FILE", "MPLBACKEND"):
        os.environ.pop(name, None)
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            notebook = execute(path, folder)
        for cell in notebook.cells:
            for output in cell.get("outputs", []):
                compact(output)
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if output.get("text", "kept")]
        notebook.metadata.language_info = {"name": "python"}
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)
        print(
            f"{path.name}: {time.perf_counter() - began:.0f} s, {path.stat().st_size // 1000} kB", flush=True
        )
