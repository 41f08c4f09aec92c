"""SmolLM2-135M tuned to few bits or to 2:4, by `constrain` and by the usual recipes, at equal CPU time.

    python benchmarks/payoffs/four_bits.py dense constrain:4 torchao:4 sparsegpt:2:4 --data FOLDER

The dense run is also rounded, and quantised by GPTQ, which is charged no time. Each run takes one
core, and its figures go to four_bits.json in --out. With no run, this prints the committed ones.
"""

import argparse
import json
import time
from functools import partial

import torch
from harness import parse_study
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_fw as fw
from torch_fw.constraints._gram import damped
from torch_fw.constraints.numerics import bfloat16_is_quick

GROUP, CONTEXT, BATCH, HELD_OUT, CALIBRATION = 32, 128, 4, 48, 16
STRUCTURES = {"4": fw.Integers(4, GROUP), "3": fw.Integers(3, GROUP), "2:4": fw.Sparse("2:4")}
RUNS = ["dense", *(f"constrain:{each}" for each in STRUCTURES), "torchao:4", "torchao:3", "sparsegpt:2:4"]


class Tuning:
    """The matrices of the blocks take the structure. All parameters train."""

    def __init__(self, options):
        self.options, self.random = options, torch.Generator().manual_seed(options.seed)
        text = (options.data / "shakespeare.txt").read_text("utf-8")
        tokens = torch.tensor(AutoTokenizer.from_pretrained(options.model).encode(text, verbose=False))
        passages = tokens.unfold(0, CONTEXT, CONTEXT)
        self.train, *rest = passages.tensor_split([len(passages) * 9 // 10, len(passages) * 19 // 20])
        self.held_out = dict(zip(("validation", "test"), (each[:HELD_OUT] for each in rest), strict=True))
        self.model = AutoModelForCausalLM.from_pretrained(options.model, dtype=torch.float32, use_cache=False)

    def layers(self):
        named = self.model.model.named_modules(prefix="model")
        return {name: layer for name, layer in named if isinstance(layer, nn.Linear)}

    def loss(self, batch=None):
        if batch is None:
            batch = self.train[torch.randint(len(self.train), (BATCH,), generator=self.random)]
        with torch.autocast("cpu", torch.bfloat16, bfloat16_is_quick(batch.device)):
            return self.model(batch, labels=batch).loss

    def step(self, optimizer, lr):
        optimizer.param_groups[0]["lr"] = lr
        self.loss().backward()
        optimizer.step()
        optimizer.zero_grad()

    def optimizer(self):
        return torch.optim.AdamW(self.model.parameters(), weight_decay=0, fused=True)

    def tune(self, way, structure):
        """Warm up over 5% of the run, and decay over its last 60%. All but the dense run go by the clock."""
        seconds, start, steps = self.options.seconds if way != "dense" else None, time.process_time(), 0
        optimizer = WAYS[way](self, structure)
        while (
            done := (time.process_time() - start) / seconds if seconds else steps / self.options.steps
        ) < 1:
            steps += 1
            self.step(
                optimizer, self.options.lr * min(steps / (0.05 * self.options.steps), 1, (1 - done) / 0.6)
            )
        return {"steps": steps, "seconds": round(time.process_time() - start)}

    @torch.no_grad()
    def scores(self):
        losses = {
            name: [self.loss(each) for each in split.split(BATCH)] for name, split in self.held_out.items()
        }
        return {name: round(float(torch.stack(each).mean()), 4) for name, each in losses.items()}

    @torch.no_grad()
    def grams(self):
        """Return the damped Gram matrix of each layer's inputs, in the dense model."""
        sums = dict.fromkeys(self.layers().values(), 0)

        def add(layer, inputs):
            with torch.autocast("cpu", enabled=False):
                sums[layer] += (rows := inputs[0].flatten(0, 1).float()).T @ rows

        hooks = [layer.register_forward_pre_hook(add) for layer in sums]
        for _ in range(CALIBRATION):
            self.loss()
        for hook in hooks:
            hook.remove()
        return {layer: damped(each[None, None]) for layer, each in sums.items()}


def constrained(tuning, structure):
    rules, optimizer = {f"{name}.weight": structure for name in tuning.layers()}, tuning.optimizer()
    # Of the dense run's steps. Fewer fit our time, so 0.7 is about four fifths of those.
    share = tuning.options.within or (0.7 if isinstance(structure, fw.Integers) else 0.05)
    fw.constrain(optimizer, tuning.model, rules, within=max(1, int(share * tuning.options.steps)))
    return optimizer


def with_torchao(tuning, structure):
    from torchao.quantization import qat, quantize_

    weights = qat.IntxFakeQuantizeConfig(getattr(torch, f"int{structure.bits}"), group_size=GROUP)
    quantize_(tuning.model.model, qat.QATConfig(weight_config=weights, step="prepare"))
    return tuning.optimizer()


@torch.no_grad()
def with_sparsegpt(tuning, structure):
    """Frantar and Alistarh (2023), and then tuning with the zeros kept."""
    for layer, gram in tuning.grams().items():
        u, w = torch.linalg.cholesky(gram[0, 0].inverse(), upper=True), layer.weight.T.contiguous()
        for j in range(0, len(w), 4):
            kept = structure.project((w[j : j + 4] / u.diagonal()[j : j + 4, None]).T).T != 0
            errors = []
            for at, mask in enumerate(kept, j):
                errors.append(w[at] * ~mask / u[at, at])
                w[at + 1 : j + 4].addr_(u[at, at + 1 : j + 4], errors[-1], alpha=-1)
                w[at] *= mask
            w[j + 4 :].addmm_(u[j : j + 4, j + 4 :].T, torch.stack(errors), alpha=-1)
        layer.weight.copy_(w.T)
    masks = {layer.weight: layer.weight != 0 for layer in tuning.layers().values()}

    def keep_zeros(*_):
        for weight, mask in masks.items():
            weight.data.mul_(mask)

    (optimizer := tuning.optimizer()).register_step_post_hook(keep_zeros)
    return optimizer


WAYS = {
    "dense": lambda tuning, _: tuning.optimizer(),
    "constrain": constrained,
    "torchao": with_torchao,
    "sparsegpt": with_sparsegpt,
}


def rounded(bits, weight, scales):
    return (weight / scales).nan_to_num_().round_().clamp_(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) * scales


def by_gptq(gram, bits, weight, scales):
    order = gram.diagonal().argsort(descending=True, stable=True)
    u = torch.linalg.cholesky(gram[order][:, order].double().inverse(), upper=True).float()
    w = weight.T[order]
    for j, scale in enumerate(scales.T[order]):
        member = rounded(bits, w[j], scale)
        w[j + 1 :].addr_(u[j, j + 1 :], (w[j] - member) / u[j, j], alpha=-1)
        w[j] = member
    return w[order.argsort()].T


@torch.no_grad()
def after_tuning(tuning):
    """Yield the dense model's scores once rounded, and by GPTQ (Frantar et al., 2023) in its best order."""
    grams = tuning.grams()
    dense = {layer: layer.weight.clone() for layer in grams}
    for bits in (4, 3):
        for name in ("rounding", "gptq"):
            for layer, weight in dense.items():
                scales = fw.Integers(bits, GROUP).encode(weight)[1].float().repeat_interleave(GROUP, 1)
                way = partial(by_gptq, grams[layer][0, 0]) if name == "gptq" else rounded
                layer.weight.copy_(way(bits, weight, scales))
            yield f"{name}:{bits}", tuning.scores()


def run(name, options):
    way, _, kind = name.partition(":")
    tuning, structure = Tuning(options), STRUCTURES.get(kind)
    spent = tuning.tune(way, structure)
    weights = [layer.weight for layer in tuning.layers().values()]
    if way in ("constrain", "sparsegpt") and not all(map(structure.contains, weights)):
        raise RuntimeError(f"{name} ended without its structure: its time ran out before step `within`")
    yield name, spent | tuning.scores()
    yield from ((each, spent | scores) for each, scores in (after_tuning(tuning) if way == "dense" else ()))


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M")
    parser.add_argument("--steps", type=int, default=400, help="of the dense run")
    parser.add_argument("--seconds", type=float, default=840, help="of the others: what the dense run takes")
    parser.add_argument("--lr", type=float, default=2e-4)
    parser.add_argument("--within", type=float, help="a share of the steps")
    parser.add_argument("--seed", type=int, default=0)
    options = parse_study(parser, words, __file__, "run", RUNS)
    torch.set_num_threads(1)

    def recorded():
        return json.loads(options.ledger.read_text()) if options.ledger.exists() else {}

    for name in options.names:
        keys = ["steps", "lr", "seed"] + ["within"] * (name.startswith("constrain") and bool(options.within))
        keys += [key for key in ("model", "seconds") if getattr(options, key) != parser.get_default(key)]
        setting = ", ".join(f"{key} {getattr(options, key)}" for key in keys)
        for each, figures in run(name, options) if f"{name} | {setting}" not in recorded() else ():
            found = recorded() | {f"{each} | {setting}": figures}
            options.ledger.write_text(json.dumps(found, indent=1, sort_keys=True) + "\n")
    print("| Way | Setting | Steps | Seconds | Validation | Test |", "|---" * 6 + "|", sep="\n")
    for name, figures in recorded().items():
        print(f"| {name} |", *(f"{figures[key]} |" for key in ("steps", "seconds", "validation", "test")))


if __name__ == "__main__":
    main()
