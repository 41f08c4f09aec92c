"""A pretrained model rounded with no training, by `fw.project` and by the `auto-round` package.

    python benchmarks/payoffs/at_once.py project:4 autoround:4 rounding:4 --data FOLDER [--model NAME]

Both see the same passages, compute under bfloat16 autocast, and round the blocks' matrices in symmetric
groups of 32. AutoRound, which needs `pip install auto-round`, has its defaults otherwise. The score is the
divergence from the dense model on held-out text. With no run, this prints the committed ones.
"""

import argparse
import json
import time

import torch
from harness import parse_study
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_fw as fw

GROUP, CONTEXT, HELD_OUT, BATCH = 32, 128, 48, 4


def rules_for(bits):
    return {"lm_head.weight": None, nn.Linear: fw.Integers(bits, GROUP)}


def by_project(model, tokenizer, passages, bits):
    def loss(batch):
        with torch.autocast("cpu", torch.bfloat16):
            return model(batch, labels=batch).loss

    fw.project(model, rules_for(bits), batches=passages.split(BATCH), loss=loss)
    return model


def by_autoround(model, tokenizer, passages, bits):
    from auto_round import AutoRound

    data = {"dataset": list(passages.split(1)), "nsamples": len(passages), "seqlen": CONTEXT}
    return AutoRound(model, tokenizer, bits=bits, group_size=GROUP, device_map="cpu", **data).quantize()[0]


def by_rounding(model, tokenizer, passages, bits):
    fw.project(model, rules_for(bits))
    return model


WAYS = {"project": by_project, "autoround": by_autoround, "rounding": by_rounding}


def load(name):
    return AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32, use_cache=False)


def passages_of(tokenizer, folder, count):
    """Return random passages of the first nine tenths, and evenly spaced ones of the last twentieth."""
    tokens = torch.tensor(tokenizer.encode((folder / "shakespeare.txt").read_text("utf-8"), verbose=False))
    passages = tokens.unfold(0, CONTEXT, CONTEXT)
    order = torch.randperm(len(passages) * 9 // 10, generator=torch.Generator().manual_seed(0))
    test = passages[len(passages) * 19 // 20 :]
    return passages[order[:count]], test[:: max(1, len(test) // HELD_OUT)][:HELD_OUT]


@torch.no_grad()
def divergences(name, rounded, held_out):
    """Return each passage's divergence in nats a token, in float32. Only the blocks' matrices differ."""
    dense, model = load(name), load(name)
    for key, weight in rounded.named_parameters():
        if weight.ndim == 2 and any(part.isdigit() for part in key.split(".")):
            model.get_parameter(key).copy_(weight)
    pairs = ([each(one).logits[0].log_softmax(1) for each in (model, dense)] for one in held_out.split(1))
    return torch.stack(
        [nn.functional.kl_div(*pair, reduction="batchmean", log_target=True) for pair in pairs]
    )


def run(name, options):
    way, bits = name.split(":")
    tokenizer = AutoTokenizer.from_pretrained(options.model)
    passages, held_out = passages_of(tokenizer, options.data, options.passages)
    model, start = load(options.model), time.process_time()
    model = WAYS[way](model, tokenizer, passages, int(bits))
    seconds = round(time.process_time() - start)
    found = divergences(options.model, model, held_out)
    error = found.std() / len(found) ** 0.5
    return {"seconds": seconds, "divergence": round(float(found.mean()), 6), "error": round(float(error), 6)}


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M")
    parser.add_argument("--passages", type=int, default=128)
    options = parse_study(parser, words, __file__, "run", [f"{way}:{bits}" for way in WAYS for bits in "43"])
    torch.set_num_threads(1)

    def recorded():
        return json.loads(options.ledger.read_text()) if options.ledger.exists() else {}

    for name in options.names:
        if (key := f"{options.model} | {options.passages} | {name}") not in recorded():
            figures = run(name, options)
            options.ledger.write_text(
                json.dumps(recorded() | {key: figures}, indent=1, sort_keys=True) + "\n"
            )
    print("| Model | Passages | Way | CPU seconds | Divergence |", "|---" * 5 + "|", sep="\n")
    for key, figures in recorded().items():
        print(f"| {key} | {figures['seconds']} | {figures['divergence']:.4f} ± {figures['error']:.4f} |")


if __name__ == "__main__":
    main()
