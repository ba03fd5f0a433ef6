"""The file that marks each kind of results folder."""

STUDY, FIT, SENSITIVITY, PREDICTION = "study.json", "fit.json", "sensitivity.json", "predict.json"
KINDS = {
    STUDY: "a study",
    FIT: "a fit",
    SENSITIVITY: "a sensitivity analysis",
    PREDICTION: "a prediction",
}
