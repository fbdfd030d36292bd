"""The manual's page for R runs in R, and the arguments are taken as reticulate passes them."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import jointpp as jp

PAGE = (Path(__file__).parents[1] / "docs" / "r.md").read_text(encoding="utf-8")
# The page runs on some of the patients, and its report leaves out the pixels, which are most of its time.
QUICKLY = """
reticulate::py_run_string("import jointpp; import examples; examples.without_pixels().start()")
transform <- function(data, ...) base::transform(data, ...)[data$id <= 40, ]
"""
WHAT_THE_PAGE_SAYS = """
odd <- data.frame(id = 1:3, y = c(4L, NA, 6L), z = c(TRUE, NA, FALSE), arm = factor(c("b", "a", "b"), c("b", "a")),
                  day = as.Date("2024-01-01") + 1:3, left = as.Date(c(NA, "2024-02-01", NA)))
read <- jp$read_events(to_python(odd), subject = "id", point = "day", response = c("y", "z"), covariates = "arm",
                       terminal = "left", time_unit = "days", domain = as.Date(c("2024-01-01", "2024-03-01")))
back <- to_r(read$to_frame())
stopifnot(identical(back$y, c(4, NA, 6)), identical(back$z, c(1, NA, 0)))
stopifnot(py_to_r(read$outcomes)[["no terminal event"]] == 2)
stopifnot(to_r(fit$means(1, by = list(trt = c(0, 0.5))))$trt == c(0, 0.5), is.logical(checks$passed))
stopifnot(grepl("Did you mean 'sex'", tryCatch(fit$means(1, by = "sexx"), error = conditionMessage)))
py_run_string("
import torch
if torch.backends.mkl.is_available():
    with torch.backends.mkl.verbose(1):  # which speaks only if torch calls its own BLAS
        torch.ones(50, 50).double() @ torch.ones(50, 50).double()
")
"""


def has_r_packages():
    found = 'quit(status = !all(c("reticulate", "survival") %in% .packages(TRUE)))'
    return shutil.which("Rscript") and subprocess.run(["Rscript", "-e", found]).returncode == 0


def test_the_page_runs_in_r(tmp_path):
    if not has_r_packages():
        pytest.skip("R is not installed, or lacks reticulate or survival")
    code = "".join(re.findall(r"```r\n(.*?)```", PAGE, re.DOTALL))
    (tmp_path / "page.R").write_text(QUICKLY + code + WHAT_THE_PAGE_SAYS, encoding="utf-8")
    settings = {"RETICULATE_PYTHON": sys.executable, "PYTHONPATH": str(Path(__file__).parent), "MPLBACKEND": "agg"}
    done = subprocess.run(
        ["Rscript", "page.R"], cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "MKL_VERBOSE DGEMM" in done.stdout or not torch.backends.mkl.is_available()
    fit = jp.load(tmp_path / "fit.safetensors")
    assert fit.components == (0, "line") and "Hazard ratios for death" in done.stdout
    assert (tmp_path / "means.png").stat().st_size > 5000 and "death" in (tmp_path / "report.html").read_text("utf-8")


def test_whole_numbers_may_be_floats():
    def answers(number):
        events = jp.datasets.paper_design(number(30), seed=number(1))
        basis = jp.BSpline([0.0, 1.0], number(1), number(2))
        fit = jp.fit(events, [number(0), number(1)], basis=basis, **dict.fromkeys(["starts", "workers"], number(1)))
        tables = [fit.means(0.5, derivative=number(1)), fit.bootstrap(number(2), seed=number(1)).draws]
        tables += [fit.scores(fit.simulate(number(3), number(1)).select(number(2)))]
        held_out = fit.cross_validate(number(2), number(1)).log_likelihood
        plane = [jp.Radial((0, 0, 1, 1), number(4)), jp.Mesh((0, 0, 1, 1), number(9))]
        plane += [jp.TensorBSpline((0, 0, 1, 1), number(1), number(2))]
        return [table.to_csv() for table in tables], held_out, list(map(repr, [fit, basis, *plane]))

    assert answers(float) == answers(int)


def test_rs_missing_integer_is_missing():
    table = pd.DataFrame({"id": [1, 1, 2], "t": [0, 1, 0], "y": [3, -(2**31), 5], "age": [50, 50, -(2**31)]})
    columns = {"subject": "id", "point": "t", "response": "y", "domain": (0, 1)}
    with pytest.warns(UserWarning, match="'y' of the events has -2147483648, which is R's NA"):
        assert pd.isna(jp.Events.from_frame(table, **columns).responses).tolist() == [False, True, False]
    with pytest.raises(jp.InputError, match="age"):
        jp.Events.from_frame(table.astype("int32"), **columns, covariates="age")
