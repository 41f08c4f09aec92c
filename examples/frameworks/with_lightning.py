"""Lightning: return our optimizer from `configure_optimizers`. Saves after 3 epochs and resumes to 6."""

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn

import torch_fw as fw


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.model(batch[0]), batch[1])

    def configure_optimizers(self):
        return fw.AdamFW(self.named_parameters(), lr=1e-2, constraint=fw.LinfBall(0.5))


lightning.seed_everything(0)
pixels, digits = load_digits(return_X_y=True)
inputs, labels = torch.tensor(pixels).float() / 16, torch.tensor(digits)
loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(inputs, labels), 64, shuffle=True)

for epochs, checkpoint in ((3, None), (6, "lightning.ckpt")):
    trainer = lightning.Trainer(max_epochs=epochs, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(module := Classifier(), loader, ckpt_path=checkpoint)
    trainer.save_checkpoint("lightning.ckpt")

accuracy = (module.model(inputs).argmax(1) == labels).float().mean().item()
print(f"training accuracy {accuracy:.1%}", fw.report(trainer.optimizers[0]), sep="\n")
