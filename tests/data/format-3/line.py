import numpy as np

from estimators import Effects, Estimate, Estimator, Fitted


class Slope(Fitted):
    def __init__(self, slope):
        self.slope = slope

    def effects(self, exposure, grid, reference):
        return Effects(Estimate(self.slope * (grid - reference)))


class Line(Estimator):
    def refusal(self, data):
        return "it takes short series alone" if data.n > 1500 or data.groups else None

    def fit(self, data, seed):
        mean = next(iter(data.exposures.values())).history.mean(axis=1)
        return Slope(np.polyfit(mean, np.log1p(abs(data.outcome)), 1)[0])
