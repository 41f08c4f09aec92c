# The CIFAR-10 CNN under stochastic Frank-Wolfe, with spectral balls tuned by hand.
# Biases and batch norm are free. docs/results.md has the trials.
epochs: 8
batch_size: 256
schedule: cosine
data:
  name: cifar10
model:
  name: cnn
  channels: [32, 64]
  dropout: 0.01
optimizer:
  name: stochastic_fw
  lr: 0.01
  rescale: null
  apply_to: matrices
  constraint: SpectralBall(radius=4.0, tol=0.05)  # a rougher oracle for the large dense layers
  rules:
    - match: conv*.weight
      constraint: SpectralBall(radius=4.0, tol=0.01)
