"""nanoGPT's setting for a CPU: its AdamW, and `SpectralFW` in the same, half and a quarter of the time.

python benchmarks/payoffs/nanogpt.py --data FOLDER
"""

import argparse
import functools
import math
import time
from pathlib import Path

import torch
import zoo_methods as methods
from harness import affordable_steps, step, train
from text import Text

from torch_fw.recipes.models.gpt import GPT


class Nano(Text):
    """Four blocks of width 128 with GPT-2's initialisation. The whole last tenth of the text is held out."""

    name, steps, context, batch_size, clip_norm, held_out = "nanogpt", 2000, 64, 12, 1.0, 1728

    @staticmethod
    def cut(tokens):
        return dict(zip(("train", "validation"), tokens.tensor_split([len(tokens) * 9 // 10]), strict=True))

    def model(self):
        model = GPT(1 + int(self.splits["train"].max()), self.context, width=128, layers=4)
        model.head.weight = model.tokens.weight
        for name, param in model.named_parameters():
            if param.ndim == 2:
                residual = name.endswith(("out.weight", "down.weight"))
                torch.nn.init.normal_(param, std=0.02 / math.sqrt(8 if residual else 1))
        return model


def with_its_own_schedule(task, training, steps):
    """Warm up over 100 steps, and follow a cosine down to a tenth."""
    for done in range(steps):
        cosine = 0.55 + 0.45 * math.cos(math.pi * (done - 100) / (steps - 100))
        for group in training.optimizers[0].param_groups:
            group["lr"] = 1e-3 * ((done + 1) / 101 if done < 100 else cosine)
        step(task, training, done / steps)


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="holds shakespeare.txt")
    parser.add_argument("--out", type=Path, default=Path("runs/zoo"))
    options = parser.parse_args(words)
    torch.set_num_threads(1)
    task = Nano(options.data, options.out)
    task.reference = functools.partial(methods.adamw, task, 1e-3, 0.1, beta=0.99)
    ours, steps = (
        functools.partial(methods.spectral_fw, task),
        affordable_steps(task, methods.spectral_fw, {}),
    )
    runs = [("AdamW", task.reference, with_its_own_schedule, task.steps)]
    for name, build, loop, count in runs + [("SpectralFW", ours, train, steps // part) for part in (1, 2, 4)]:
        torch.manual_seed(0)
        training, start = build(), time.process_time()
        loop(task, training, count)
        seconds, loss = time.process_time() - start, -task.quality(training.model.eval(), "validation")
        print(f"{name}: {loss:.3f} after {count:,} steps and {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
