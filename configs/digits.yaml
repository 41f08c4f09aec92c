# scikit-learn's bundled 8×8 digits: no download, and a few seconds on a laptop.
epochs: 60
batch_size: 32
schedule: cosine
data:
  name: digits
model:
  name: mlp
  hidden: [256, 128]
  dropout: 0.2
optimizer:
  name: adam_fw  # with no lr given, any other optimizer.name brings its own default
  constraint: LinfBall(radius=0.25)
