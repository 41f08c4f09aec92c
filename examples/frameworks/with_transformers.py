"""The Hugging Face Trainer: fine-tune distilgpt2 with every weight within 0.001 of where it started.

A second run resumes from the first one's checkpoint, which holds the centre of the ball.
"""

from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

import torch_fw as fw

NAME, RADIUS, OUT = "distilbert/distilgpt2", 1e-3, "distilgpt2-in-a-ball"
TEXT = "A Frank-Wolfe step moves the weights towards a vertex of their set, so they never leave it."

model = AutoModelForCausalLM.from_pretrained(NAME)
pretrained = [param.detach().clone() for param in model.parameters()]
tokens = AutoTokenizer.from_pretrained(NAME)(TEXT, return_tensors="pt").input_ids[0]


@torch.no_grad()
def loss():
    batch = tokens[None].to(model.device)
    return model.eval()(batch, labels=batch).loss.item()


before = loss()
optimizer = fw.AdamFW(model.named_parameters(), lr=5e-4, constraint=fw.LinfBall(RADIUS), centered=True)
arguments = TrainingArguments(OUT, max_steps=6, save_steps=6, per_device_train_batch_size=2, report_to=[])
data = [{"input_ids": tokens, "labels": tokens}] * 4
Trainer(model, arguments, train_dataset=data, optimizers=(optimizer, None)).train(
    any(Path(OUT).glob("checkpoint-*"))
)

after = loss()
moved = max(
    (p.cpu() - start).abs().max().item() for p, start in zip(model.parameters(), pretrained, strict=True)
)
print(f"loss {before:.2f} → {after:.2f}; the farthest weight moved {moved:.6f}")
