"""Fine-tuning distilgpt2 on Shakespeare, and how much it forgets of Python's reference manual."""

import argparse
import copy
import math
from functools import cache
from pathlib import Path
from pydoc_data.topics import topics

import numpy
import peft
import torch
import transformers
from harness import Run, Side, Task, Training, trials
from methods import adamw_for

import torch_fw as fw

BASE, CONTEXT = "distilbert/distilgpt2", 64


@cache
def _base():
    return transformers.AutoModelForCausalLM.from_pretrained(BASE).eval().requires_grad_(False)


@cache
def _tokens(file):
    encode, plays = transformers.AutoTokenizer.from_pretrained(BASE).encode, file.read_text("utf-8")
    manual = " ".join(
        " ".join(topics[name] for name in ("execmodel", "objects", "exceptions", "naming")).split()
    )
    texts = {"train": plays[:-100_000], "new": plays[-100_000:], "other": manual}
    return {name: torch.tensor(encode(text, verbose=False)) for name, text in texts.items()}


class FineTuning(Task):
    """Only the blocks' matrices move, and dropout is off."""

    name, steps, timed_steps, keeps_weights = "fine_tuning", 40, 8, False

    def model(self):
        model = copy.deepcopy(_base())
        for param in model.transformer.h.parameters():
            param.requires_grad_(param.ndim > 1)
        return model

    def reference(self):
        return adamw(self, 1e-4)

    def loss(self, model, windows=None):
        if windows is None:
            every = _tokens(self.data / "shakespeare.txt")["train"].unfold(0, CONTEXT, 1)
            windows = every[torch.randint(len(every), (4,))]
        return model(windows, labels=windows, use_cache=False).loss


def _trained(model):
    return [param for param in model.parameters() if param.requires_grad]


def adamw(task, lr):
    model = task.model()
    return Training(model, [adamw_for(_trained(model), lr)])


def anchored(task, lr, pull):
    """AdamW with decoupled decay towards the base, of `pull` a step at the full rate."""
    training = adamw(task, lr)
    group, start = training.optimizers[0].param_groups[0], dict(_base().named_parameters())

    @torch.no_grad()
    def decay(progress):
        for name, param in training.model.named_parameters():
            if param.requires_grad:
                param.lerp_(start[name], pull * group["lr"] / lr)

    training.after_step = decay
    return training


def lora(task, lr):
    config = peft.LoraConfig(
        r=8, lora_alpha=16, target_modules=["c_attn", "c_proj", "c_fc"], fan_in_fan_out=True
    )
    model = peft.get_peft_model(task.model(), config)
    return Training(model, [adamw_for(_trained(model), lr)])


def box(task, lr, radius):
    """With no momentum the weights average the gradients' signs, so entries that see only noise stay put."""
    model = task.model()
    options = {"constraint": fw.LinfBall(radius), "centered": True, "rescale": None, "fused": True}
    return Training(model, [fw.StochasticFW(_trained(model), lr, momentum=0, **options)])


@torch.no_grad()
def losses(task, model):
    """Return the loss on 24 windows that are spread over each held-out text."""
    found = {}
    for name in ("new", "other"):
        tokens = _tokens(task.data / "shakespeare.txt")[name]
        found[name] = task.loss(model, tokens.unfold(0, CONTEXT, len(tokens) // 25)[:24]).item()
    return found


def fine_tuning(**options):
    """Each side's settings trace a curve of forgetting against new loss, so none has to be chosen.

    The curves are read at the new loss of AdamW's middle rate, and are NaN where they do not reach it.
    """
    sides = [
        Side("AdamW", adamw, trials("lr", (2e-5,), (5e-5,), (1.2e-4,))),
        Side("StochasticFW, box", box, trials("lr radius", (0.1, 1.4e-3), (0.1, 2.2e-3), (0.1, 3.5e-3))),
        Side(
            "AdamW, decay to the base",
            anchored,
            trials("lr pull", (1.8e-4, 0.2), (3e-4, 0.2), (5e-4, 0.2)),
        ),
        Side("LoRA", lora, trials("lr", (3e-4,), (7e-4,), (1.6e-3,))),
    ]
    task = FineTuning(**options)
    base, targets = losses(task, _base()), {}
    print("Base:", base)
    for side in sides:
        for seed in range(task.seeds):
            runs = [Run(task, side.method, setting, seed) for setting in side.trials]
            curve = [
                (each["new"], each["other"] - base["other"]) for each in (r.measure(losses) for r in runs)
            ]
            target = targets.setdefault(seed, curve[1][0])
            forgotten = float(numpy.interp(target, *zip(*sorted(curve), strict=True), math.nan, math.nan))
            points = ", ".join(f"({new:.3f}, {lost:+.3f})" for new, lost in curve)
            steps = runs[0].measures["steps"]
            print(
                f"{side.name}, seed {seed}, {steps} steps: {points}; {forgotten:+.3f} at {target:.3f}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds shakespeare.txt")
    parser.add_argument("--out", type=Path, default=Path("runs/payoffs"))
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # weights that decay to nothing would slow some sides down
    fine_tuning(**vars(parser.parse_args()))
