"""The files by which a results folder is known."""

KIND = ".lagbench"
"""It names the folder's kind, and is written before anything else."""

STUDY, FIT, SENSITIVITY, PREDICTION = "study.json", "fit.json", "sensitivity.json", "predict.json"
TUNING, POWER = "tune.json", "power.json"
ALL = (KIND, STUDY, FIT, SENSITIVITY, PREDICTION, TUNING, POWER)
