"""In a worker that Ray gave a GPU: whether torch can use it."""

import os
from functools import cache

GPU = "cuda"
"""torch's name for it, which AMD's builds use too."""


@cache
def gpu_problem(device: str) -> str | None:
    """Why torch cannot compute on the device, or None. If it can, it is made deterministic."""
    # cuBLAS reads this when it starts, and is not deterministic without it.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    import torch

    if device == "cuda" and not torch.backends.cuda.is_built():
        return "this build of torch has no CUDA"
    try:
        # A card can be listed and yet be too old for the build, or for the driver.
        ones = torch.ones(2, 2, device=device)
        (ones @ ones).sum().item()
    except Exception as error:
        return next(iter(str(error).strip().splitlines()), type(error).__name__)
    torch.use_deterministic_algorithms(True, warn_only=True)
    torch.backends.cudnn.benchmark = False
    return None
