"""Twenty-five tasks on which optimizers are compared. Stock models keep their own initialisation.

`quality` is minus a held-out loss. `rates` start the searches: Muon's, its AdamW's, and plain AdamW's.
"""

import copy
import math
from functools import cached_property
from itertools import pairwise

import torch
from harness import Task
from images import Images
from structure_tasks import Code, Pretrained
from text import Text
from torch import nn

import torch_fw as fw
from torch_fw.recipes.models.gpt import GPT


class _Causal:
    def logits(self, model, tokens):
        return model(tokens, use_cache=False).logits


class Llama(_Causal, Code):
    name, steps, rates = "llama", 550, (0.02, 0.01, 0.004)
    width, hidden, layers = 80, 216, 3

    def model(self):
        from transformers import LlamaConfig, LlamaForCausalLM

        self.splits  # noqa: B018 (read the data before the clock starts)
        sizes = {"hidden_size": self.width, "intermediate_size": self.hidden, "num_attention_heads": 4}
        config = LlamaConfig(vocab_size=128, num_hidden_layers=self.layers, tie_word_embeddings=True, **sizes)
        return LlamaForCausalLM(config)


class NeoX(_Causal, Text):
    name, steps, rates, context, batch_size = "neox", 420, (0.02, 0.01, 0.004), 64, 12

    def model(self):
        from transformers import GPTNeoXConfig, GPTNeoXForCausalLM

        self.splits  # noqa: B018
        sizes = {
            "hidden_size": 128,
            "intermediate_size": 512,
            "num_hidden_layers": 2,
            "num_attention_heads": 4,
        }
        return GPTNeoXForCausalLM(GPTNeoXConfig(vocab_size=65, **sizes))


class Thin(Code):
    name, steps, rates = "thin", 1200, (0.04, 0.03, 0.008)

    def model(self):
        self.splits  # noqa: B018
        return fw.factorize(GPT(128, self.context, 96, 2), 16, exclude=["head.weight"])


class _Recurrent(nn.Module):
    def __init__(self, vocabulary, width):
        super().__init__()
        self.table, self.lstm = nn.Embedding(vocabulary, 64), nn.LSTM(64, width, 2, batch_first=True)
        self.decoder = nn.Linear(width, vocabulary)

    def forward(self, tokens):
        return self.decoder(self.lstm(self.table(tokens))[0])


class Lstm(Code):
    name, steps, rates = "lstm", 550, (0.04, 0.01, 0.01)

    def model(self):
        self.splits  # noqa: B018
        return _Recurrent(128, 128)


class Lora(Pretrained):
    name, steps, timed_steps, rates, batch_size, held_out = "lora", 36, 4, (0.02, 0.01, 0.004), 3, 16

    def model(self):
        from peft import LoraConfig, get_peft_model

        config = LoraConfig(r=8, target_modules=["c_attn", "c_fc", "c_proj"], fan_in_fan_out=True)
        return get_peft_model(copy.deepcopy(self.base), config).eval()


class Encoder(Pretrained):
    """The first half of MiniLM learns from which tenth of the plays a passage comes. Every weight moves."""

    name, steps, timed_steps, rates, batch_size = "minilm", 36, 3, (0.004, 0.001, 0.0002), 32
    context, source = 24, "sentence-transformers/all-MiniLM-L6-v2"

    def cut(self, tokens):
        passages = tokens.unfold(0, self.context, self.context)
        labels = torch.arange(len(passages)) * 10 // len(passages)
        order = torch.randperm(len(passages), generator=torch.Generator().manual_seed(0))
        parts = zip(("validation", "test", "train"), order.tensor_split([400, 800]), strict=True)
        return {name: (passages[part], labels[part]) for name, part in parts}

    def model(self):
        from transformers import AutoModelForSequenceClassification

        self.splits  # noqa: B018
        return AutoModelForSequenceClassification.from_pretrained(
            self.source, num_labels=10, num_hidden_layers=3
        )

    def loss(self, model):
        passages, labels = self.splits["train"]
        chosen = torch.randint(len(labels), (self.batch_size,))
        return nn.functional.cross_entropy(self.logits(model, passages[chosen]), labels[chosen])

    @torch.no_grad()
    def quality(self, model, split):
        passages, labels = self.splits[split]
        return -nn.functional.cross_entropy(self.logits(model, passages), labels).item()


class _Pooled(nn.Module):
    def __init__(self, encoder, classes):
        super().__init__()
        self.encoder, self.classifier = encoder, nn.Linear(encoder.config.hidden_size, classes)

    def forward(self, tokens):
        return self.classifier(self.encoder(tokens).last_hidden_state.mean(1))


class T5(Encoder):
    """The same, with the first half of T5's small encoder, whose weights are ten times as large."""

    name, steps, rates, source = "t5", 30, (0.04, 0.01, 0.002), "google-t5/t5-small"

    def model(self):
        from transformers import T5EncoderModel

        self.splits  # noqa: B018
        return _Pooled(T5EncoderModel.from_pretrained(self.source, num_layers=3), 10)

    def logits(self, model, tokens):
        return model(tokens)


class SmolLM(T5):
    """The same, with the first two blocks of SmolLM2, a Llama."""

    name, rates, source = "smollm", (0.02, 0.01, 0.002), "HuggingFaceTB/SmolLM2-135M-Instruct"

    def model(self):
        from transformers import AutoModel

        self.splits  # noqa: B018
        cut = {"num_hidden_layers": 2, "use_cache": False, "dtype": torch.float32}
        return _Pooled(AutoModel.from_pretrained(self.source, **cut), 10)


class _Classifier(Images):
    held_out = 2500

    @torch.no_grad()
    def quality(self, model, split):
        images, labels = (each[:: len(each) // self.held_out] for each in self.splits[split])
        logits = torch.cat([model(batch / 255 - 0.5) for batch in images.split(250)])
        return -nn.functional.cross_entropy(logits, labels).item()

    def model(self):
        self.splits  # noqa: B018
        return self.network().to(memory_format=torch.channels_last)


class ResNet(_Classifier):
    name, steps, rates, batch_size = "resnet", 360, (0.08, 0.01, 0.008), 96

    def network(self):
        from timm.models.resnet import BasicBlock, ResNet

        return ResNet(BasicBlock, (1, 1, 1, 1), 10, channels=(32, 48, 64, 96))


class ShuffleNet(_Classifier):
    name, steps, rates, batch_size = "shufflenet", 250, (0.04, 0.01, 0.008), 96

    def network(self):
        from torchvision.models import shufflenet_v2_x0_5

        return shufflenet_v2_x0_5(num_classes=10)


class MobileNet(_Classifier):
    name, steps, rates, batch_size = "mobilenet", 250, (0.04, 0.01, 0.008), 96

    def network(self):
        from torchvision.models import mobilenet_v2

        return mobilenet_v2(width_mult=0.35, num_classes=10)


class ConvNeXt(_Classifier):
    name, steps, rates, batch_size = "convnext", 500, (0.02, 0.004, 0.004), 64

    def network(self):
        from timm.models.convnext import ConvNeXt

        return ConvNeXt(num_classes=10, depths=(1, 1, 1, 1), dims=(32, 48, 64, 96), kernel_sizes=3)


class FasterNet(_Classifier):
    name, steps, rates, batch_size = "fasternet", 600, (0.04, 0.01, 0.008), 64

    def network(self):
        from timm.models.fasternet import FasterNet

        return FasterNet(num_classes=10, embed_dim=24, depths=(1, 1, 1, 1), feature_dim=256, drop_path_rate=0)


class MambaOut(_Classifier):
    name, steps, rates, batch_size = "mambaout", 450, (0.02, 0.01, 0.004), 64

    def network(self):
        from timm.models.mambaout import MambaOut

        return MambaOut(num_classes=10, depths=(1, 1, 1, 1), dims=(24, 32, 48, 64), kernel_size=3)


class FocalNet(_Classifier):
    name, steps, rates, batch_size = "focalnet", 400, (0.02, 0.01, 0.002), 64

    def network(self):
        from timm.models.focalnet import FocalNet

        return FocalNet(num_classes=10, embed_dim=24, depths=(1, 1, 1), drop_path_rate=0)


class SqueezeNet(_Classifier):
    name, steps, rates, batch_size = "squeezenet", 400, (0.02, 0.001, 0.001), 64

    def network(self):
        from torchvision.models import squeezenet1_1

        return squeezenet1_1(num_classes=10)


class LeNet(_Classifier):
    name, steps, rates, batch_size = "lenet", 1000, (0.02, 0.004, 0.002), 64

    def network(self):
        stages = [(nn.Conv2d(*pair, 5), nn.ReLU(), nn.MaxPool2d(2)) for pair in pairwise([3, 6, 16])]
        return nn.Sequential(*stages[0], *stages[1], nn.Flatten(), *_perceptron([400, 120, 84, 10], nn.ReLU))


class Mixer(_Classifier):
    name, steps, rates, batch_size = "mixer", 400, (0.02, 0.004, 0.004), 64

    def network(self):
        from timm.models.mlp_mixer import MlpMixer

        return MlpMixer(10, 32, patch_size=8, num_blocks=3, embed_dim=64)


class Perceptron(_Classifier):
    name, steps, rates, batch_size = "perceptron", 2500, (0.02, 0.004, 0.002), 64

    def network(self):
        return nn.Sequential(nn.AvgPool2d(2), nn.Flatten(), *_perceptron([768, 128, 128, 128, 10], nn.ReLU))


class Swin(_Classifier):
    name, steps, rates, batch_size = "swin", 400, (0.01, 0.003, 0.002), 64

    def network(self):
        from timm.models.swin_transformer import SwinTransformer

        sizes = {"embed_dim": 32, "depths": (2, 2), "num_heads": (1, 2), "window_size": 4, "mlp_ratio": 2}
        return SwinTransformer(32, num_classes=10, drop_path_rate=0, **sizes)


class Vit(_Classifier):
    name, steps, rates, batch_size = "vit", 650, (0.01, 0.003, 0.002), 64

    def network(self):
        from timm.models.vision_transformer import VisionTransformer

        return VisionTransformer(32, 8, num_classes=10, embed_dim=64, depth=4, num_heads=2)


class TunedResNet(_Classifier):
    name, steps, timed_steps, rates, held_out = "tuned_resnet", 20, 3, (0.04, 0.003, 0.002), 1000

    def network(self):
        import timm

        return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)


class _Enlarged(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, images):
        return self.inner(nn.functional.interpolate(4 * images, size=56, mode="bilinear")).logits


class Dino(_Classifier):
    """The first third of DINOv2's small transformer, fine-tuned on 16 patches. Every weight moves."""

    name, steps, timed_steps, rates, held_out = "dino", 30, 3, (0.008, 0.002, 0.0002), 500
    batch_size = 32

    def network(self):
        from transformers import AutoModelForImageClassification

        cut = {"num_hidden_layers": 4, "out_indices": [4], "out_features": ["stage4"], "num_labels": 10}
        return _Enlarged(AutoModelForImageClassification.from_pretrained("facebook/dinov2-small", **cut))


def _perceptron(sizes, activation):
    layers = [each for pair in pairwise(sizes) for each in (nn.Linear(*pair), activation())]
    return nn.Sequential(*layers[:-1])


class Physics(Task):
    """Poisson's equation on a square. The loss that is reported is log₁₀ of the relative error."""

    name, steps, rates = "physics", 2500, (0.01, 0.003, 0.004)
    margins = (0.1, 0.3)  # for "level" and "far behind"

    def model(self):
        return _perceptron([2, 64, 64, 64, 1], nn.Tanh)

    @staticmethod
    def solution(points):
        return torch.sin(math.pi * points[:, 0]) * torch.sin(2 * math.pi * points[:, 1])

    @staticmethod
    def guess(model, points):
        return model(points)[:, 0] * (1 - points.square()).prod(1)

    def loss(self, model):
        points = (2 * torch.rand(384, 2) - 1).requires_grad_()

        def slope(values):
            return torch.autograd.grad(values.sum(), points, create_graph=True)[0]

        first = slope(self.guess(model, points))
        laplacian = slope(first[:, 0])[:, 0] + slope(first[:, 1])[:, 1]
        return (laplacian / (5 * math.pi**2) + self.solution(points.detach())).square().mean()

    @torch.no_grad()
    def quality(self, model, split):
        points = 2 * torch.rand(4096, 2, generator=torch.Generator().manual_seed(len(split))) - 1
        wanted = self.solution(points)
        return -math.log10((self.guess(model, points) - wanted).norm() / wanted.norm())


class Table(Task):
    """The first function of Friedman (1991), on 2,000 noisy rows. More steps would only fit the noise."""

    name, steps, rates = "table", 1500, (0.01, 0.003, 0.002)
    adamw_decay = (6.4, (2, 0.5))  # the search's start and factors: a little decay gains nothing here

    @cached_property
    def splits(self):
        from sklearn.datasets import make_friedman1

        rows, values = (
            torch.tensor(each).float() for each in make_friedman1(10000, 20, noise=3, random_state=0)
        )
        standard = [
            ((each - each.mean(0)) / each.std(0)).tensor_split([2000, 6000]) for each in (rows, values)
        ]
        return dict(zip(("train", "validation", "test"), zip(*standard, strict=True), strict=True))

    def model(self):
        self.splits  # noqa: B018
        return _perceptron([20, 128, 128, 1], nn.ReLU)

    def loss(self, model):
        rows, values = self.splits["train"]
        chosen = torch.randint(len(rows), (128,))
        return nn.functional.mse_loss(model(rows[chosen])[:, 0], values[chosen])

    @torch.no_grad()
    def quality(self, model, split):
        return -nn.functional.mse_loss(model(self.splits[split][0])[:, 0], self.splits[split][1]).item()


ALL = [Llama, NeoX, Thin, Lstm, ResNet, ConvNeXt, FasterNet, MambaOut, FocalNet, SqueezeNet, ShuffleNet]
ALL += [MobileNet, LeNet, Vit, Swin, Mixer, Perceptron, Physics, Table]
ALL += [TunedResNet, Lora, Encoder, Dino, T5, SmolLM]
