"""edgeR's glmFit, in an R process that stays open so that it can take turns with the other fitters."""

import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

# prior.count=0 leaves out the second fit that edgeR makes for shrunken coefficients.
PROGRAM = """
suppressMessages(library(edgeR))
read <- function(name) as.matrix(read.table(name))
y <- read("y"); design <- cbind(1, read("x")); offset <- c(read("offset")); dispersion <- 1 / c(read("theta"))
run <- function() glmFit(y, design, dispersion = dispersion, offset = offset, prior.count = 0)
write(run()$deviance, "deviance", ncolumns = 1)
input <- file("stdin", "r")
repeat { cat("done\\n"); flush(stdout()); if (length(readLines(input, 1)) == 0) break; run() }
"""


def installed():
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", "library(edgeR)"], capture_output=True).returncode == 0


@contextmanager
def glm_fit(work):
    """Gives a function that fits the workload once, and the deviances."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in ({"x": work.x, "y": work.y} | work.options).items():
            np.savetxt(Path(folder, name), values, "%.17g")
        Path(folder, "fit.R").write_text("options(digits = 15)" + PROGRAM)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(["Rscript", "fit.R"], cwd=folder, text=True, **pipes) as process:

            def run():
                print(file=process.stdin, flush=True)
                process.stdout.readline()

            process.stdout.readline()
            yield run, np.loadtxt(Path(folder, "deviance"))
