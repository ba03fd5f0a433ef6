"""T-DLNM by the R package dlmtree."""

from pathlib import Path

import numpy as np

from dgps import Dataset
from estimators.dlnm.sizes import attainable
from estimators.interface.base import Fitted
from estimators.rbridge.models import RFitted, load, to_r
from estimators.rbridge.session import RError, set_seed
from estimators.tdlnm.settings import TDLNMSettings
from estimators.tdlnm.transformed import time_index, transformed_response


def fit_exposure(
    settings: TDLNMSettings, data: Dataset, name: str, seed: np.random.SeedSequence
) -> Fitted:
    """Fit one exposure's model with dlmtree.

    Some of dlmtree's starts end in NaN; each is repeated with a new seed.
    """
    script, failures = load(Path(__file__).with_name("tdlnm.R")), []
    sizes = np.array([attainable(x, settings.adjust_df) for x in data.exposures.values()])
    index, target = time_index(data), list(data.exposures).index(name) + 1
    trend = np.empty(0) if index is None else index
    response = transformed_response(data)
    arguments = (to_r(data), response, trend, target, sizes, dict(settings))
    for state in seed.generate_state(settings.attempts):
        set_seed(int(state))
        try:
            model = script.call("fit", *arguments)
        except RError as error:
            if "NaN values" not in str(error):
                raise
            failures.append(str(error))
        else:
            record = {"attempts": len(failures) + 1, "retried": failures}
            return RFitted(script, model, data, record)
    raise RError(f"dlmtree failed to start in {settings.attempts} attempts: {failures[-1]}")
