"""In a worker that Ray gave a GPU: whether torch can use it."""

import os
import re
from collections.abc import Iterable

from harness.questions.fitting import FitRecord

GPU = "cuda"
"""torch's name for it, which AMD's builds use too."""

_CARD_VARIABLES = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_DEVICE_ERROR = re.compile(r"\b(CUDA|HIP) error\b")
_PASSING = re.compile("out of memory|busy or unavailable|ALLOC_FAILED")
_first_cards: dict[int, list[str | None]] = {}


def keeps_its_card() -> bool:
    """Whether this task has the same GPU as the worker's first: CUDA reads its device only once."""
    cards = [os.environ.get(name) for name in _CARD_VARIABLES]
    return _first_cards.setdefault(os.getpid(), cards) == cards


def _trial(device: str) -> str | None:
    import torch

    try:
        # With 10 bits, as in TF32, this number would be 1.
        number, unit = 1 + 2**-16, torch.eye(256, device=device)
        product = ((number * unit) @ unit)[0, 0].item()
    except Exception as error:
        return next(iter(str(error).strip().splitlines()), type(error).__name__)
    return None if product == number else "its products have less than float32's precision"


def is_passing(problem: str) -> bool:
    """Whether another process has the card, or its memory, and may yet let it go."""
    return bool(_PASSING.search(problem))


def gpu_problem(device: str) -> str | None:
    """Why torch cannot compute on the device, or None. It is held to float32, and deterministic."""
    # Many images set the first, which overrides torch's own choice.
    os.environ.update(TORCH_ALLOW_TF32_CUBLAS_OVERRIDE="0", NVIDIA_TF32_OVERRIDE="0")
    # cuBLAS reads this when it starts, and is not deterministic without it.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    import torch

    torch.set_float32_matmul_precision("highest")
    torch.backends.cudnn.allow_tf32 = False
    if device == "cuda" and not torch.backends.cuda.is_built():
        return "this build of torch has no CUDA"
    # A card can be listed and yet be too old for the build, or for the driver.
    if problem := _trial(device):
        return problem
    torch.use_deterministic_algorithms(True, warn_only=True)
    torch.backends.cudnn.benchmark = False
    return None


def lasting_failure(records: Iterable[FitRecord], device: str) -> FitRecord | None:
    """A failure after which this process cannot use the device, as after most of CUDA's errors."""
    failures = [record for record in records if record.error]
    of_device = [record for record in failures if _DEVICE_ERROR.search(record.error or "")]
    return next(iter(of_device or (failures if failures and _trial(device) else [])), None)
