"""Names the class of new images, or continues a text."""

import math
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...text_files import read_text
from ..data.files import files_below, some_of
from ..data.images import decode, only_images
from .loading import Trained

_BATCH = 64


def predictions(
    trained: Trained, inputs: Sequence[str], prompt: str | None = None, **sampling: Any
) -> Iterator[str]:
    """Yield a line for each image, or each prompt with its continuation."""
    if not inputs and prompt is None:
        raise ValueError(
            f"give {'a text file or --prompt' if trained.is_text else 'images or folders'} to predict on"
        )
    if trained.is_text:
        for text in [*(read_prompt(trained, word) for word in inputs), *([] if prompt is None else [prompt])]:
            yield continue_text(trained, text, **sampling)
    elif prompt is not None or sampling:
        raise ValueError(
            f"--{next(iter(sampling), 'prompt')} is for a run on text, and this one is on images"
        )
    else:
        for file, name, probability in classify(trained, inputs):
            yield f"{file}\t{name}\t{probability:.3f}"


@torch.no_grad()
def classify(trained: Trained, paths: Sequence[str]) -> Iterator[tuple[str, str, float]]:
    """Yield each image's path, class and probability. A folder stands for the images below it."""
    files = [file for path in paths for file in _images_at(path)]
    for start in range(0, len(files), _BATCH):
        chosen = files[start : start + _BATCH]
        pixels = torch.stack([_pixels(trained, file) for file in chosen])
        logits = trained.model((pixels - trained.inputs["mean"]) / trained.inputs["std"])
        probabilities, labels = logits.softmax(1).max(1)
        for file, label, probability in zip(chosen, labels.tolist(), probabilities.tolist(), strict=True):
            yield file, trained.inputs["classes"][label], probability


def _images_at(path: str) -> list[str]:
    if not os.path.exists(path):
        raise ValueError(f"the image {path} does not exist")
    if not os.path.isdir(path):
        return [path]
    return [os.path.join(path, name) for name in only_images(Path(path), files_below(Path(path)))]


def _pixels(trained: Trained, file: str) -> Tensor:
    size = trained.inputs["shape"][-1]
    if trained.config.data.name != "digits":
        return torch.from_numpy(decode(file, trained.framing or size).astype(np.float32))
    # scikit-learn's digits count ink from 0 to 16. Most of a picture is paper, be it white or black.
    grey = torch.from_numpy(decode(file, size, "L") / np.float32(255))
    return 16 * (1 - grey if grey.median() > 0.5 else grey)


def read_prompt(trained: Trained, word: str) -> str:
    """Return the text of the file `word`, or else the word itself, unless it looks like a file's name."""
    if os.path.exists(word):
        return read_text(Path(word), trained.config.data.encoding)
    if re.fullmatch(r"\S*(/\S*|\.[A-Za-z]+)", word):
        raise ValueError(f"the file {word} does not exist; use --prompt to continue these very characters")
    return word


@torch.no_grad()
def continue_text(
    trained: Trained, prompt: str, length: int = 300, temperature: float = 0.8, seed: int = 0
) -> str:
    """Return the prompt and `length` more characters. At temperature 0 each is the likeliest."""
    if not 0 <= temperature < math.inf:
        raise ValueError(f"--temperature must be 0 or more, got {temperature}")
    if not 0 <= seed < 2**63:
        raise ValueError(f"--seed must be from 0 to 2⁶³ − 1, got {seed}")
    characters, (context,) = trained.inputs["classes"], trained.inputs["shape"]
    prompt, index = unicodedata.normalize("NFC", prompt), {each: i for i, each in enumerate(characters)}
    if not prompt:
        raise ValueError("the prompt is empty")
    if unknown := sorted(set(prompt[-context:]) - set(index)):
        raise ValueError(
            f"the prompt has characters that the text had not: {some_of(list(map(repr, unknown)))}"
        )
    tokens, generator = [index[each] for each in prompt[-context:]], torch.Generator().manual_seed(seed)
    for _ in range(length):
        logits = trained.model(torch.tensor([tokens[-context:]]))[0, -1].double()
        if temperature == 0:
            tokens.append(int(logits.argmax()))
        else:
            weights = ((logits - logits.max()) / temperature).exp()
            tokens.append(int(torch.multinomial(weights, 1, generator=generator)))
    return prompt + "".join(characters[token] for token in tokens[len(tokens) - length :])
