"""Peers that are programs of their own: edgeR and glmGamPoi in R, and plink2."""

import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

# Each defines run(), which gives a matrix with a row for each gene.
IN_R = {
    # prior.count=0 leaves out the second fit that edgeR makes for shrunken coefficients.
    "edgeR fit": """
        run <- function() glmFit(y, design, dispersion = 1 / c(theta), offset = c(offset), prior.count = 0)$deviance
    """,
    "edgeR analysis": """
        run <- function() {
            found <- estimateDisp(y, design, offset = c(offset))$tagwise.dispersion
            glmLRT(glmFit(y, design, dispersion = found, offset = c(offset), prior.count = 0))$table$LR
        }
    """,
    # Without shrinkage and the Cox-Reid adjustment, it finds the maximum of the likelihood, as xglm does.
    "glmGamPoi fit": """
        cluster <- factor(x %*% seq_len(ncol(x)))
        run <- function() {
            fit <- glm_gp(y, model.matrix(~cluster), size_factors = FALSE, on_disk = FALSE,
                          offset = matrix(offset, nrow(y), ncol(y), byrow = TRUE),
                          overdispersion_shrinkage = FALSE, do_cox_reid_adjustment = FALSE)
            cbind(fit$overdispersions, fit$Beta)
        }
    """,
}
SERVER = """
write.table(run(), "answer", row.names = FALSE, col.names = FALSE)
input <- file("stdin", "r")
repeat { cat("done\\n"); flush(stdout()); if (length(readLines(input, 1)) == 0) break; run() }
"""


def installed(name):
    if name == "plink2":
        return shutil.which(name) is not None
    command = ["Rscript", "-e", f"library({name})"]
    return shutil.which("Rscript") is not None and subprocess.run(command, capture_output=True).returncode == 0


@contextmanager
def served(command, folder):
    """Start a program that does its task for each line that it reads, and prints a line whenever it is ready."""
    with subprocess.Popen(command, cwd=folder, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def run():
            print(file=process.stdin, flush=True)
            process.stdout.readline()

        process.stdout.readline()
        yield run


@contextmanager
def in_r(task, work):
    """Gives a function that does the task once, and its answer. R stays open, so that it can take turns with xglm."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [f"suppressMessages(library({task.split()[0]}))"]
        for name, values in ({"x": work.x, "y": work.y} | work.options).items():
            np.savetxt(Path(folder, name), values, "%.17g")
            lines.append(f'{name} <- as.matrix(read.table("{name}"))')
        Path(folder, "task.R").write_text("\n".join([*lines, "design <- cbind(1, x)", IN_R[task], SERVER]))
        with served(["Rscript", "task.R"], folder) as run:
            yield run, np.genfromtxt(Path(folder, "answer"))


@contextmanager
def plink2(work):
    """Likewise for a logistic scan on two threads, from plink's own binary file. The answer is (coef, se, firth)."""
    variants, people = work.candidates.shape
    with tempfile.TemporaryDirectory() as folder:
        # Two bits a call, four people a byte. The doses count the first allele of the .bim file.
        bits = np.where(work.candidates < 0, 1, np.array([3, 2, 0])[np.maximum(work.candidates, 0)])
        bits = np.pad(bits, ((0, 0), (0, -people % 4))).reshape(variants, -1, 4) << [0, 2, 4, 6]
        files = {
            "study.bim": (f"1 v{i} 0 {i + 1} A C" for i in range(variants)),
            "study.fam": (f"p{i} p{i} 0 0 0 {y + 1:.0f}" for i, y in enumerate(work.y)),
            "covariates": (f"p{i} p{i} {' '.join(map(str, row))}" for i, row in enumerate(work.x)),
        }
        for name, lines in files.items():
            Path(folder, name).write_text("\n".join(lines) + "\n")
        Path(folder, "study.bed").write_bytes(b"\x6c\x1b\x01" + bits.sum(axis=2).astype(np.uint8).tobytes())
        options = "--glm hide-covar omit-ref firth-fallback cols=firth,beta,se --threads 2 --memory 4000"

        def run():
            command = f"plink2 --bfile study --covar covariates --covar-variance-standardize {options}"
            subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)

        run()
        report = np.genfromtxt(next(Path(folder).glob("*.hybrid")), dtype=str, comments=None)
        columns = dict(zip(report[0], report[1:].T, strict=True))
        coef, se = (np.char.replace(columns[name], "NA", "nan").astype(float) for name in ("BETA", "SE"))
        yield run, (coef, se, columns["FIRTH?"] == "Y")
