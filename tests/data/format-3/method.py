import numpy as np

from estimators import Effects, Estimate, Estimator, Fitted


class Line(Fitted):
    def __init__(self, slope):
        self.slope = slope

    def effects(self, exposure, grid, reference):
        return Effects(Estimate(self.slope * (grid - reference)))


class Weighted(Estimator):
    def fit(self, data, seed):
        mean = data.exposures["x"].history @ np.loadtxt("weights.txt")
        return Line(np.polyfit(mean, np.log1p(data.outcome), 1)[0])
