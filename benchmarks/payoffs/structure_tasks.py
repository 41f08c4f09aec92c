"""What the structures are tried on. Each task's `weights` take the structure."""

import copy
import zlib
from functools import cached_property
from pathlib import Path

import torch
from images import Images
from methods import adamw
from text import Text

from torch_fw.recipes.models.gpt import GPT


class Code(Text):
    """The bytes of PyTorch's Python files: too many to learn by heart. A file's name decides its split."""

    name, steps, timed_steps, keeps_weights = "code", 900, 100, False
    long_steps, context, width, layers, clip_norm = 19_000, 64, 64, 3, 1.0

    @cached_property
    def splits(self):
        root, parts = Path(torch.__file__).parent, {"validation": [], "test": [], "train": []}
        for file in sorted(root.rglob("*.py")):
            turn = zlib.crc32(file.relative_to(root).as_posix().encode()) % 20
            parts[list(parts)[min(turn, 2)]].append(b" ".join(file.read_bytes().split(b"    ")))
        return {
            name: torch.frombuffer(bytearray(b"".join(files)), dtype=torch.uint8).clamp_(max=127)
            for name, files in parts.items()
        }

    def model(self):
        self.splits  # noqa: B018 (read the data before the clock starts)
        return GPT(128, self.context, self.width, self.layers)


class Pretrained(Text):
    """distilgpt2 on Shakespeare. Only the blocks' matrices move, and dropout is off."""

    name, steps, timed_steps, keeps_weights, batch_size = "distilgpt2", 20, 3, False, 8
    long_steps, context, held_out, source = 220, 64, 48, "distilbert/distilgpt2"

    @cached_property
    def splits(self):
        from transformers import AutoTokenizer

        plays = (self.data / "shakespeare.txt").read_text("utf-8")
        return self.cut(torch.tensor(AutoTokenizer.from_pretrained(self.source).encode(plays, verbose=False)))

    @cached_property
    def base(self):
        from transformers import AutoModelForCausalLM

        self.splits  # noqa: B018
        return AutoModelForCausalLM.from_pretrained(self.source, use_cache=False).eval().requires_grad_(False)

    def model(self):
        model = copy.deepcopy(self.base)
        for weight in self.weights(model).values():
            weight.requires_grad_()
        return model

    def weights(self, model):
        return {name: param for name, param in model.named_parameters() if ".h." in name and param.ndim > 1}

    def reference(self):
        return adamw(self, 1e-4)

    def logits(self, model, tokens):
        return model(tokens).logits


class Convolutions(Images):
    """The first convolution and the head, 2% of the weights, stay dense."""

    name, steps, timed_steps, keeps_weights = "cnn", 1000, 60, False
    long_steps = 26_000

    def weights(self, model):
        return {f"conv{index}.weight": model.get_submodule(f"conv{index}").weight for index in (2, 3, 4)}

    def batch(self):
        """Mirror half of the images, and shift all by up to two pixels."""
        images, labels = super().batch()
        images[::2] = images[::2].flip(3)
        return images.roll(torch.randint(-2, 3, (2,)).tolist(), (2, 3)), labels
