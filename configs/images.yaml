# A small CNN on your own pictures, in a folder for each class. Give it data.root=FOLDER.
epochs: 15
batch_size: 32
schedule: trapezoid
warmup_steps: 10
data:
  name: folder
  augment: true
model:
  name: cnn
  channels: [32, 64]
  dropout: 0.1
optimizer:
  name: spectral_fw
