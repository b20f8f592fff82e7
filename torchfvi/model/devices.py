"""The device that a user names."""

import torch

Device = torch.device | str | int | None
HOST = torch.device("cpu")


def resolve_device(device: Device) -> torch.device:
    """None is CUDA where there is one, and a number is that CUDA device, as in torch."""
    if device is None or device == "":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        chosen = torch.device(f"cuda:{device}" if str(device).isdecimal() else device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device must be such as 'cpu' or 'cuda:0', not {device!r}.") from error
    if chosen.type == "cpu":
        return HOST
    count = getattr(getattr(torch, chosen.type, None), "device_count", int)()
    if (chosen.index or 0) >= count:
        raise ValueError(
            f"The device {str(chosen)!r} is not available: PyTorch finds {count} "
            f"{chosen.type.upper()} devices here. Use device='cpu'."
        )
    if chosen.type == "mps":
        raise ValueError(
            "The device 'mps' has no float64, which the solver needs in places even for a solve "
            "in float32. Use device='cpu'."
        )
    return torch.empty(0, device=chosen).device
