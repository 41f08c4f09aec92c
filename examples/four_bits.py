"""Round a Hugging Face language model, or a merged LoRA, to four bits, guided by a text file.

What it saves is an ordinary model, which the quantisers of llama.cpp and ONNX Runtime leave unchanged.
"""

import argparse
import shutil
from pathlib import Path

import torch
from huggingface_hub import snapshot_download
from torch import nn
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_fw as fw
from torch_fw.text_files import read_text

TOKENIZER = ["tokenizer*", "*_tokens*.json", "*.model", "vocab.*", "merges.txt", "chat_template.*"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("text", type=Path, help="like what the model will read")
parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M", help="a name on the Hub, or a folder")
parser.add_argument("--out", type=Path, default=Path("four-bits"))
parser.add_argument("--group-size", type=int, default=32)
parser.add_argument("--passages", type=int, default=128)
parser.add_argument("--context", type=int, default=128, help="tokens in a passage")
args = parser.parse_args()
if args.out.exists():
    parser.error(f"{args.out} exists: choose another --out")

torch.manual_seed(0)
device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
tokens = AutoTokenizer.from_pretrained(args.model).encode(read_text(args.text), verbose=False)
if len(tokens) < 8 * args.context:
    parser.error(f"{args.text} has {len(tokens)} tokens: it needs eight times --context")
passages = torch.tensor(tokens, device=device).unfold(0, args.context, args.context)
held_out, *batches = passages[torch.randperm(len(passages))[: 4 + args.passages]].split(4)
model = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32).to(device)


def loss(batch):
    return model(batch, labels=batch).loss


dense = loss(held_out).item()
grid, table = fw.Integers(4, args.group_size), model.get_input_embeddings().weight
fw.project(model, {lambda _, param: param is table: grid, nn.Linear: grid}, batches=batches, loss=loss)
model.save_pretrained(args.out)

# The tokenizer's own files: those that transformers 5 writes are not all that llama.cpp's converter reads.
source = args.model if Path(args.model).is_dir() else snapshot_download(args.model, allow_patterns=TOKENIZER)
for path in (path for pattern in TOKENIZER for path in Path(source).glob(pattern) if path.is_file()):
    shutil.copyfile(path, args.out / path.name)
print(f"Saved to {args.out}. The loss on held-out text went from {dense:.3f} to {loss(held_out).item():.3f}.")
