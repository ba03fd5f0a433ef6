"""The file that marks each kind of results folder."""

STUDY, FIT, SENSITIVITY, PREDICTION = "study.json", "fit.json", "sensitivity.json", "predict.json"
TUNING, POWER = "tune.json", "power.json"
KINDS = {
    STUDY: "a study",
    FIT: "a fit",
    SENSITIVITY: "a sensitivity analysis",
    PREDICTION: "a prediction",
    TUNING: "a tuning",
    POWER: "a power analysis",
}
