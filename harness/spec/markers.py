"""The file that marks each kind of results folder."""

STUDY, FIT, SENSITIVITY = "study.json", "fit.json", "sensitivity.json"
KINDS = {STUDY: "a study", FIT: "a fit", SENSITIVITY: "a sensitivity analysis"}
