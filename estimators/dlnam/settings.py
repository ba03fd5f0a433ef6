"""DLNAM's settings and size limits."""

from typing import Literal, Self

from pydantic import Field, model_validator

from estimators.regression.noise import NoiseSettings

InputLayer = Literal["concat", "linear", "local-bias", "shared-bias"]
Activation = Literal["mish", "silu", "capped-relu"]

MAX_NODES = 2048
KERNEL_NODES = 32
MAX_KERNEL = 8000
"""The most pairs of nodes and lags in a linearised surface."""
MAX_LINEARISED_LAGS = MAX_KERNEL // (2 * KERNEL_NODES)
"""This leaves room for twice the usual nodes."""
MAX_GROUPS = 500


class DLNAMSettings(NoiseSettings):
    """The defaults are those of the paper's main simulation, which has no covariates."""

    members: int = Field(3, ge=1, le=64)
    subnetworks: int = Field(3, ge=1, le=32)
    width: int = Field(128, ge=2, le=1024)
    input_layer: InputLayer = "concat"
    activation: Activation = "mish"
    exposure_log_weight: float = Field(1.5, ge=-10, le=10)
    lag_log_weight: float = Field(2.5, ge=-10, le=10)
    trend: Literal["adaptive", "spline", "network"] = "spline"
    smooth: Literal["spline", "adaptive"] = "spline"
    trend_log_weight: float = Field(4.5, ge=-10, le=10)
    covariate_width: int = Field(32, ge=1, le=1024)
    mixing_start: float | None = None

    epochs: int = Field(2500, ge=1, le=1_000_000)
    batch_fraction: float = Field(1.0, gt=0, le=1)
    learning_rate: float = Field(8e-4, gt=0)
    final_learning_rate: float = Field(1e-4, ge=0)
    weight_decay: float = Field(1e-4, ge=0)
    clip: float = Field(10.0, gt=0)
    roughness: float = Field(0.0, ge=0)
    output_penalty: float = Field(0.0, ge=0)
    dropout: float = Field(0.0, ge=0, lt=1)
    subnetwork_dropout: float = Field(0.0, ge=0, lt=1)

    laplace: Literal["joint", "target"] = "joint"
    linearised: bool = False
    linearised_precision: float = Field(2.0, ge=1e-3, le=1e6)

    form: Literal["auto", "portable", "replayed", "fused", "direct"] = "auto"
    nodes: int | None = Field(None, ge=8, le=MAX_NODES)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.linearised and self.activation == "capped-relu":
            raise ValueError("'linearised' needs a smooth activation; got 'capped-relu'.")
        return self


class HierarchicalSettings(DLNAMSettings):
    """Each group's own subnetworks are narrower, sharper in exposure and smoother in lag."""

    deviation_width: int = Field(32, ge=2, le=256)
    deviation_exposure_log_weight: float = Field(2.5, ge=-10, le=10)
    deviation_lag_log_weight: float = Field(1.0, ge=-10, le=10)
