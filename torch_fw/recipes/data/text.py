"""A text file, or a folder of them, as passages of characters."""

from __future__ import annotations

import unicodedata
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...text_files import NotText, read_text
from ..config.schema import DataConfig
from ..storage import digest
from .files import files_below, some_of
from .splits import Data

_VALIDATION = 0.1


@dataclass(frozen=True)
class Passages:
    """Stretches of `context` characters, each labelled with the characters one place further on."""

    tokens: Tensor
    starts: Tensor
    context: int

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.context,)

    @property
    def index_device(self) -> torch.device:
        return self.starts.device

    def select(self, indices: Tensor) -> Passages:
        return replace(self, starts=self.starts[indices])

    def to(self, device: torch.device) -> Passages:
        return replace(self, tokens=self.tokens.to(device), starts=self.starts.to(device))

    def batch(self, indices: Tensor, augment: bool = False) -> tuple[Tensor, Tensor]:
        starts = self.starts[indices]
        if augment:  # so that no two epochs cut the text at the same places
            starts = (starts + torch.randint_like(starts, self.context)) % (len(self.tokens) - self.context)
        passages = self.tokens[starts[:, None] + torch.arange(self.context + 1, device=starts.device)].long()
        return passages[:, :-1], passages[:, 1:]


def read_passages(config: DataConfig) -> Data:
    """Return the text's passages. Its end is for validation, as random passages would leak."""
    text = unicodedata.normalize("NFC", _read(Path(str(config.root)).expanduser(), config.encoding))
    share, context = config.validation or _VALIDATION, config.context
    cut = len(text) - round(share * len(text))
    if min(cut, len(text) - cut) <= context:
        raise ValueError(
            f"{config.root} has {len(text):,} characters, {len(text) - cut:,} of them for validation, but "
            f"each split needs more than data.context={context}"
        )
    characters = sorted(set(text))
    table = np.zeros(ord(characters[-1]) + 1, np.uint8 if len(characters) <= 256 else np.int32)
    table[list(map(ord, characters))] = np.arange(len(characters))
    tokens = torch.from_numpy(table[np.frombuffer(text.encode("utf-32-le"), "<u4")])
    splits = {
        name: Passages(part, torch.arange(0, len(part) - context, context), context)
        for name, part in (("train", tokens[:cut]), ("validation", tokens[cut:]))
    }
    note = f"{len(text):,} characters of {len(characters)} kinds; the last {share:.0%} are for validation"
    return Data(splits, len(characters), characters, digest(tokens, characters), [note])


def _read(root: Path, encoding: str | None) -> str:
    if not root.exists():
        raise ValueError(f"data.root: {str(root)!r} does not exist")
    if not root.is_dir():
        return read_text(root, encoding, advice="set data.encoding")
    texts, others = [], []
    for name in files_below(root):
        try:
            texts.append(read_text(root / name, encoding, advice="set data.encoding"))
        except NotText:
            others.append(name)
    if not any(texts):
        raise ValueError(f"data.root: {root} holds no text; found {some_of(others)}")
    if others:
        warnings.warn(f"{root}: left out {len(others):,} that are not text: {some_of(others)}", stacklevel=2)
    return "".join(text if text.endswith("\n") else f"{text}\n" for text in texts if text)
