# The CIFAR-10 CNN in the setting that validated best (docs/results.md): stochastic Frank-Wolfe with every
# filter bank and weight matrix in a spectral ball. Biases and batch norm are free.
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
