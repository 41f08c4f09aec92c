"""timm's networks, and weights from a hub or a file."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from .. import storage
from ..config.schema import ModelConfig, nearest
from ..data.framing import Framing


@contextmanager
def fetching(backbone: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the hub clients share no base class for their failures
        raise ValueError(
            f"model.backbone={backbone} could not be built or downloaded ({error}); save its state dict on a "
            f"machine with network access and pass model.weights=FILE model.backbone={backbone}, or choose "
            "another timm name"
        ) from None


def create_timm(config: ModelConfig, download: bool, size: int, **options: Any) -> nn.Module:
    """Return a timm model for images of this size, with the weights of `model.weights` if that is set."""
    import timm

    name = config.backbone.removeprefix("timm/")
    if ":" not in name and not timm.is_model(name):  # a colon marks a hub or a folder
        raise ValueError(f"unknown model.backbone {name!r}: {nearest(name, timm.list_models())}")
    with fetching(name):
        network = timm.create_model(name, pretrained=download, **options)
    settings: Any = network.pretrained_cfg
    heads = settings.get("classifier") or ()
    new = tuple(f"{head}." for head in ([heads] if isinstance(heads, str) else heads))
    if not settings.get("fixed_input_size") or (own := settings["input_size"][-1]) == size:
        return load_weights(network, config, new)

    # The file may be for either size. From the model's own, timm resamples the table of positions.
    source: dict[str, Any] = {"pretrained": download}
    with suppress(ValueError):
        if config.weights is not None:
            overlay = {"state_dict": load_weights(network, config, new).state_dict()}
            source = {
                "pretrained": True,
                "pretrained_cfg_overlay": overlay | {"num_classes": options["num_classes"]},
            }
    try:
        network = timm.create_model(name, img_size=size, **source, **options)
    except Exception as error:  # each family fails in its own way
        raise ValueError(
            f"model.backbone={name} takes images of {own} pixels and not {size} ({error}); set "
            f"{'data' if options['num_classes'] else 'model'}.image_size={own}"
        ) from None
    return network if source["pretrained"] else load_weights(network, config, new)


def timm_classifier(config: ModelConfig, shape: Sequence[int], classes: int) -> nn.Module:
    """Return a timm model with a new head."""
    options = {"drop_rate": config.dropout} if config.dropout else {}
    return create_timm(
        config, config.downloads(), shape[-1], num_classes=classes, in_chans=shape[0], **options
    )


def timm_statistics(network: nn.Module) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the mean and the deviation of each channel that the model's weights were trained with."""
    import timm

    settings = timm.data.resolve_model_data_config(network)
    return tuple(settings["mean"]), tuple(settings["std"])


def timm_framing(network: nn.Module, size: int) -> Framing:
    """Return how timm prepares an image of this size for the model's weights."""
    import timm

    settings = timm.data.resolve_model_data_config(network)
    fill = tuple(round(255 * value) for value in settings["mean"])
    resize = math.floor(size / settings["crop_pct"])
    return Framing(size, resize, settings["interpolation"], settings["crop_mode"], fill)


def load_weights(network: nn.Module, config: ModelConfig, new: tuple[str, ...] = ()) -> nn.Module:
    """Load `model.weights`, if set. It may have keys to spare, and lack those with a prefix in `new`."""
    if config.weights is None:
        return network
    weights, fitting = _read_weights(Path(config.weights).expanduser()), {}
    for key, value in network.state_dict().items():
        if getattr(weights.get(key), "shape", None) == value.shape:
            fitting[key] = weights[key]
        elif not key.startswith(new) and not key.endswith("num_batches_tracked"):
            raise ValueError(f"{config.weights} does not fit {config.backbone}: {key} is absent or misshapen")
    network.load_state_dict(fitting, strict=False)
    return network


def _read_weights(path: Path) -> dict[str, Tensor]:
    if not path.is_file():
        raise ValueError(f"model.weights: the file {path} does not exist")
    if path.suffix == ".safetensors":
        from safetensors import SafetensorError
        from safetensors.torch import load_file

        try:
            return load_file(path)
        except SafetensorError as error:
            raise ValueError(f"{path} is damaged: {error}") from None
    weights = storage.load(path)
    if not isinstance(weights, dict):
        raise ValueError(f"{path} must hold a state dict, got a {type(weights).__name__}")
    return weights
