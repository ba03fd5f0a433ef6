"""The built-in estimators that are not made of others."""

from estimators.ace.estimator import CumulativeExposureDLNM
from estimators.dlnam.estimator import DLNAM, AdaptiveDLNAM
from estimators.dlnam.extensions.estimator import HierarchicalDLNAM, MultitaskDLNAM
from estimators.dlnm.estimator import DLNM
from estimators.dlnm.fixed import FixedDLNM
from estimators.gp.estimator import GaussianProcessDLNM
from estimators.interface.base import Estimator
from estimators.mixed.estimator import MixedDLNM
from estimators.pdlnm.estimator import DLM, PDLNM
from estimators.shapes.estimator import ShapesDLNM
from estimators.tdlnm.estimator import TDLNM
from estimators.tensor.estimator import TensorDLNM
from estimators.twostage.estimator import TwoStage

SINGLES: dict[str, Estimator] = {
    "dlnam": DLNAM(),
    "dlnm": FixedDLNM(),
    "dlnm-qaic": DLNM(criterion="qaic"),
    "dlnm-qbic": DLNM(criterion="qbic"),
    "pdlnm": PDLNM(),
    "pdlnm-rich": PDLNM(value_df=20, lag_df=15),
    "pdlnm-ridge": PDLNM(lag_ridge=0.4),
    "dlm": DLM(),
    "dlnm-tensor": TensorDLNM(),
    "gp-dlnm": GaussianProcessDLNM(),
    "ace-dlnm": CumulativeExposureDLNM(),
    "tdlnm": TDLNM(),
    "dlnm-mixed": MixedDLNM(),
    "dlnam-no-exu": DLNAM(input_layer="linear"),
    "dlnam-no-mixture": DLNAM(subnetworks=1, mixing_start=1.0),
    "dlnam-no-smooth": DLNAM(activation="capped-relu"),
    "dlnam-local-bias": DLNAM(input_layer="local-bias"),
    "dlnam-shared-bias": DLNAM(input_layer="shared-bias"),
    "dlnam-linearised": DLNAM(linearised=True),
    "dlnam-hierarchical": HierarchicalDLNAM(),
    "dlnam-multitask": MultitaskDLNAM(),
    "two-stage": TwoStage(),
    "dlnam-adaptive": AdaptiveDLNAM(),
    "dlnm-shapes": ShapesDLNM(),
}
