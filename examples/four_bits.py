"""Tune a Hugging Face language model on a text file, so that it ends with four-bit weights.

What it saves is an ordinary model, which the quantisers of llama.cpp and ONNX Runtime leave unchanged.
"""

import argparse
from pathlib import Path

import torch
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer, get_cosine_schedule_with_warmup

import torch_fw as fw

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("text", type=Path, help="a file in UTF-8; its last tenth is held out")
parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M")
parser.add_argument("--out", type=Path, default=Path("tuned"))
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--lr", type=float, default=3e-4)
parser.add_argument("--batch-size", type=int, default=4)
parser.add_argument("--context", type=int, default=128)
args = parser.parse_args()
if args.out.exists():
    parser.error(f"{args.out} exists: choose another --out")

torch.manual_seed(0)
device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
tokenizer = AutoTokenizer.from_pretrained(args.model)
tokens = torch.tensor(tokenizer.encode(args.text.read_text("utf-8-sig"), verbose=False), device=device)
if len(tokens) < 10 * args.context:
    parser.error(f"{args.text} has {len(tokens)} tokens: it needs ten times --context")
passages = tokens.unfold(0, args.context, args.context)
train, held_out = passages.tensor_split([len(passages) * 9 // 10])

model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32).to(device).train()
optimizer = torch.optim.AdamW(model.parameters(), args.lr, weight_decay=0, fused=True)
schedule = get_cosine_schedule_with_warmup(optimizer, args.steps // 20, args.steps)
fw.constrain(optimizer, model, {nn.Linear: fw.Integers(4, group_size=32)}, within=args.steps * 4 // 5)

for step in range(1, args.steps + 1):
    batch = train[torch.randint(len(train), (args.batch_size,))]
    loss = model(batch, labels=batch).loss
    loss.backward()
    optimizer.step()
    schedule.step()
    optimizer.zero_grad()
    print(f"step {step}: loss {loss.item():.3f}", flush=True)

model.save_pretrained(args.out)
tokenizer.save_pretrained(args.out)
with torch.no_grad():
    losses = [model.eval()(batch, labels=batch).loss for batch in held_out[:16].split(1)]
print(f"Saved to {args.out}. Its loss on held-out text is {torch.stack(losses).mean():.4f}.")
