"""The characters of a text, and the network of the recipe `text_gpt` at a smaller size."""

from functools import cached_property

import torch
from harness import Task
from methods import adamw

from torch_fw.recipes.models.gpt import GPT


class Text(Task):
    """The first 90% to train on, the next 5% to tune on and the last 5% to test on."""

    name, steps = "text", 550
    context, batch_size, held_out = 32, 16, 512

    @cached_property
    def splits(self):
        characters = torch.tensor(list((self.data / "shakespeare.txt").read_bytes()))
        return self.cut(characters.unique(return_inverse=True)[1])

    @staticmethod
    def cut(tokens):
        parts = tokens.tensor_split([len(tokens) * 18 // 20, len(tokens) * 19 // 20])
        return dict(zip(("train", "validation", "test"), parts, strict=True))

    def model(self):
        return GPT(
            1 + max(int(part.max()) for part in self.splits.values()), self.context, width=64, layers=2
        )

    def weights(self, model):
        """Return, by name, the weights that are pruned: the blocks' matrices."""
        return {name: param for name, param in model.blocks.named_parameters("blocks") if param.ndim > 1}

    def reference(self):
        return adamw(self, 0.01)

    def logits(self, model, tokens):
        return model(tokens)

    def loss(self, model, windows=None):
        if windows is None:
            every = self.splits["train"].unfold(0, self.context + 1, 1)
            windows = every[torch.randint(len(every), (self.batch_size,))]
        logits = self.logits(model, windows[:, :-1].long())
        return torch.nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten().long())

    @torch.no_grad()
    def quality(self, model, split):
        """Return minus the loss in nats, on windows that are spread over the split."""
        tokens, count = self.splits[split], self.held_out
        windows = tokens.unfold(0, self.context + 1, (len(tokens) - self.context) // count)[:count]
        return -torch.stack([self.loss(model, batch) for batch in windows.split(16)]).mean().item()
