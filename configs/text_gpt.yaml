# A small transformer that learns the characters of your own text. Give it data.root=FILE or FOLDER.
epochs: 3
batch_size: 32
schedule: trapezoid
warmup_steps: 20
clip_norm: 1.0
data:
  name: text
  validation: 0.1
  augment: true
  context: 64
model:
  name: gpt
  width: 96
  layers: 3
  heads: 4
optimizer:
  name: spectral_fw
