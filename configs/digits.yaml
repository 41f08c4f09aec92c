# scikit-learn's bundled 8×8 digits: no download, and a few seconds on a laptop.
epochs: 40
batch_size: 64
schedule: cosine
data:
  name: digits
model:
  name: mlp
  hidden: [256, 128]
optimizer:
  name: dcfw
  lr: 0.5
  constraint: LinfBall(radius=0.3)
