"""The process in which one timing is taken. Its request and its answer are JSON."""

import json
import sys
import time
from typing import Any

from cluster.limits import peak_memory
from harness.bench.on_card import time_batches, time_form
from harness.questions.fitting import run_fits
from harness.questions.scoring import Scoring
from harness.spec.components import Component
from harness.spec.scenarios import build_scenario
from harness.spec.study import StudyFile
from harness.workers.tasks import build_and_warm_up, draw


def time_fits(request: dict[str, Any]) -> dict[str, Any]:
    name = request["estimator"]
    estimator = build_and_warm_up(
        Component("estimator", name, name, request["settings"], engine=request["engine"])
    )
    file = StudyFile(name="bench", replicates=1, dgps=request["dgps"], estimators=[name])
    seconds, diagnostics = [], []
    for repeat in range(request["repeats"]):
        dgp = file.dgps[repeat % len(file.dgps)]
        component = Component("dgp", dgp, dgp, request["data"])
        question = Scoring(dgp, build_scenario(component, file)[0].truths)
        (record,) = run_fits(estimator, [draw(component, 0, repeat)], [repeat], question)
        if record.error:
            sys.exit(record.error)
        seconds.append(record.seconds)
        diagnostics.append(json.loads(record.diagnostics or "{}"))
    return {"seconds": seconds, "diagnostics": diagnostics}


def time_direct_steps(request: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from estimators.dlnam.estimator import DLNAM
    from estimators.dlnam.model import Model
    from estimators.dlnam.parts import as_one_part
    from estimators.dlnam.portable import AutogradForm
    from estimators.dlnam.schedule import Batch

    settings = DLNAM(**request["settings"])
    parts = as_one_part(draw(Component("dgp", "dgp1", "dgp1", request["data"]), 0, 0), settings)
    form = AutogradForm([Model(parts, settings, np.random.default_rng(0))], "cpu")
    seconds = []
    for _ in range(request["repeats"]):
        start = time.perf_counter()
        form.gradients([Batch()])
        form.update(settings.learning_rate)
        seconds.append(time.perf_counter() - start)
    return {"seconds": seconds}


def time_floor(request: dict[str, Any]) -> dict[str, Any]:
    from estimators.dlnam.cpu.floor import floor
    from estimators.dlnam.estimator import DLNAM

    return floor(DLNAM(**request["settings"]), request["rows"], request["lags"], request["points"])


def summarise_folder(request: dict[str, Any]) -> dict[str, Any]:
    from analysis import summarise
    from harness.storage.study_folder import open_results

    start = time.perf_counter()
    summarise(open_results(request["folder"]))
    return {"seconds": time.perf_counter() - start}


_TASKS = {
    "form": time_form,
    "batches": time_batches,
    "fits": time_fits,
    "direct": time_direct_steps,
    "floor": time_floor,
    "summary": summarise_folder,
}

if __name__ == "__main__":
    asked = json.load(sys.stdin)
    answer = _TASKS[asked["task"]](asked)
    print("\n" + json.dumps(answer | {"megabytes": peak_memory() / 2**20}))
