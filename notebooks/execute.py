"""Run notebooks in place, and say how long each took."""

import re
import sys
import time

import nbclient
import nbformat

for path in sys.argv[1:]:
    start, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=1800, record_timing=False).execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if output.get("name") == "stderr":  # a warning names the kernel's scratch file
            output.text = re.sub(r"\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output.text)
    nbformat.write(notebook, path)
    print(f"{path}: {time.perf_counter() - start:.0f} s", flush=True)
