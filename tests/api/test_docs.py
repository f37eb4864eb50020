"""Runs the examples, and the code blocks of each page as one script, which must print the output that it shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from libraries import need, slow

ROOT = Path(__file__).parents[2]
FILES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("examples/*.py"))]
SLOW = {"large-data.md", "genes.py", "variants.py"}


def code_of(path):
    text = path.read_text(encoding="utf-8")
    return text if path.suffix == ".py" else "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M))


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[slow] * (path.name in SLOW)) for path in filter(code_of, FILES)],
    ids=lambda path: path.name,
)
def test_code_runs(path, tmp_path):
    code = code_of(path)
    for library in {"jax", "torch"} & set(re.findall(r"^import (\w+)", code, re.M)):
        need(library)
    # Not from a file, which each worker of a Dask cluster would run again as it starts.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "backends")]), "PYTHONUTF8": "1"}
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
    )
    assert result.returncode == 0, result.stderr
    for shown in re.findall(r"^```python\n[^`]*^```\n\n```text\n(.*?)^```", path.read_text("utf-8"), re.S | re.M):
        assert shown in result.stdout
