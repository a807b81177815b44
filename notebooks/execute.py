"""Run notebooks in place, and say how long each took."""

import sys
import time

import nbclient
import nbformat

for path in sys.argv[1:]:
    start, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=1800, record_timing=False).execute()
    nbformat.write(notebook, path)
    print(f"{path}: {time.perf_counter() - start:.0f} s", flush=True)
