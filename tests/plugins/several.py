"""Plug-ins of several files. Each gives a straight line, whose slope shows what it has read."""

PYTHON = {
    "method.py": """
from pathlib import Path
import numpy as np
from estimators import Effects, Estimate, Estimator, Fitted
import tools.reading
from helper import factor
DATA_FILES = ["slope.txt", "../above.txt", "table-*.csv"]

class Line(Fitted):
    def effects(self, exposure, grid, reference):
        import lazy
        slope = np.loadtxt(Path(__file__).with_name("slope.txt")) * np.loadtxt("../above.txt")
        slope *= factor() * tools.reading.table(1) * lazy.VALUE
        return Effects(Estimate(slope * (grid - reference)))

class Method(Estimator):
    def fit(self, data, seed):
        return Line()
""",
    "helper.py": "from tools import TWO\ndef factor():\n    return TWO\n",
    "lazy.py": "VALUE = 5\n",
    "tools/__init__.py": "from .numbers import TWO\n",
    "tools/numbers.py": "TWO = 2\n",
    "tools/reading.py": "def table(k):\n    return float(open(f'table-{k}.csv').read())\n",
    "table-1.csv": "3",
    "slope.txt": "0.001",
    "../above.txt": "7",
    "unused.txt": "",
}

R = {
    "method.R": """
source("lib/helper.R", chdir = TRUE)
DATA_FILES <- c("data/", "lib/factor.txt")
fit <- function(data, settings) read.csv(file.path("data", "slope.csv"))$slope * factor
effects <- function(model, exposure, grid, reference) list(allfit = model * (grid - reference))
""",
    "lib/helper.R": 'factor <- scan("factor.txt", quiet = TRUE)\n',
    "lib/factor.txt": "210",
    "data/slope.csv": "slope\n0.001\n",
    "unused.txt": "",
}

SLOPE = 0.21


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder
