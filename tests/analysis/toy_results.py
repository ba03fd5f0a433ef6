"""Results made in memory, with known errors."""

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds

from analysis.results import ERRORS, FITS, TRUTH, Results

GRID = np.linspace(0, 40, 9)
SURFACE = np.sin((GRID - 20) / 10)[:, None] * np.array([0.2, 0.1])


def toy_results(
    scales, replicates, seed=0, dgps=("d",), failed=lambda name, r: False, exposures=("x",)
):
    """Each estimator's errors are its scale times a bias, a shared noise and a noise of its own."""
    rng, fits, errors = np.random.default_rng(seed), [], []
    for dgp in dgps:
        for r in range(replicates):
            common = rng.normal(size=(1, 2)) + rng.normal(size=SURFACE.shape)
            for k, (name, scale) in enumerate(scales.items()):
                key, bad = {"dgp": dgp, "estimator": name, "replicate": r}, failed(name, r)
                status = {
                    "status": "failed" if bad else "ok",
                    "error": "<b>50% & more</b>" if bad else None,
                }
                fits.append(key | status | {"seconds": 0.1 * (1 + k) ** 2, "warnings": []})
                error = scale * (0.8 + common + 0.5 * rng.normal(size=SURFACE.shape))
                for target, e, truth in (
                    ("surface", error, SURFACE),
                    ("cumulative", error.sum(1), SURFACE.sum(1)),
                ):
                    value, half = (truth + e).ravel(), 3 * scale
                    narrow = [
                        {"name": "narrow", "lower": value - half / 2, "upper": value + half / 2}
                    ]
                    row = {
                        "target": target,
                        "error": e.ravel(),
                        "lower": value - half,
                        "upper": value + half,
                    }
                    row |= {"intervals": narrow[: k == 0], "parts": []}
                    errors += [key | row | {"exposure": x} for x in exposures if not bad]
    where = {
        "grid": GRID,
        "lags": [0, 1],
        "reference": 20.0,
        "boundary": [6.0, 34.0],
        "surface": SURFACE.ravel(),
    }
    record = {
        "given": {},
        "use": "toy",
        "settings": {},
        "engine": "native",
        "exposures": dict.fromkeys(exposures, where),
    }
    study = {
        "name": "toy",
        "seed": seed,
        "baseline": None,
        "replicates": {dgp: dict.fromkeys(scales, replicates) for dgp in dgps},
        "dgps": dict.fromkeys(dgps, record),
        "estimators": dict.fromkeys(scales, record),
        "versions": [{"lagbench": "0"}],
    }
    truth = pa.Table.from_pylist(
        [where | {"dgp": d, "exposure": x} for d in dgps for x in exposures], TRUTH
    )
    shuffled = [errors[i] for i in rng.permutation(len(errors))]
    return Results(
        study,
        truth,
        pa.Table.from_pylist(fits, FITS),
        ds.dataset(pa.Table.from_pylist(shuffled, ERRORS)),
    )
